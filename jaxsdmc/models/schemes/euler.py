"""The Euler-Maruyama scheme."""

import jax.numpy as jnp

from jaxsdmc.models.schemes.scheme import Equation, Noise, Scheme, State, Time


class Euler(Scheme):
    """Holds the coefficients fixed over each step. Weak order 1, strong order 1/2."""

    def step(self, equation: Equation, t: Time, dt: Time, x: State, z: Noise) -> State:
        return x + equation.drift(t, x) * dt + equation.diffusion(t, x, jnp.sqrt(dt) * z)
