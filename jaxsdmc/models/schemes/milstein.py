"""Milstein's scheme."""

import jax.numpy as jnp

from jaxsdmc.models.schemes.scheme import Equation, Noise, Scheme, State, Time, along


class Milstein(Scheme):
    """Euler's step, and the diffusion's change along itself. Weak and strong order 1.

    Several noises must commute, since it draws no Lévy areas.
    """

    derivatives = 1
    needs_commuting = True

    def step(self, equation: Equation, t: Time, dt: Time, x: State, z: Noise) -> State:
        def along_itself(dw: Noise) -> State:
            return along(lambda x: equation.diffusion(t, x, dw), x, equation.diffusion(t, x, dw))

        dw = jnp.sqrt(dt) * z
        correction = along_itself(dw) - dt * equation.over_noises(along_itself)
        return x + equation.drift(t, x) * dt + equation.diffusion(t, x, dw) + correction / 2
