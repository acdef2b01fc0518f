"""A scheme of weak order 2 that takes no derivatives."""

import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.models.schemes.scheme import Equation, Noise, SecondOrderScheme, State, Time
from jaxsdmc.numerics.types import Array


class RungeKutta(SecondOrderScheme):
    """`WeakOrder2` with differences in place of derivatives, after Platen.

    A step is continuous wherever the coefficients are, so it suits interpolated ones. They are read
    at the middle of the step, so a discontinuity in time at either end costs no accuracy.
    """

    def step(
        self, equation: Equation, t: Time, dt: Time, x: State, z: Float[Array, " normals"]
    ) -> State:
        drift, diffusion, noises = equation
        dw, corrections = self.increments(noises, dt, z)
        t, root = t + dt / 2, jnp.sqrt(dt)
        velocity, shock = drift(t, x), diffusion(t, x, dw)
        centre = x + velocity * dt

        def either_side(axis: Noise, own: Float[Array, ""], correction: Noise) -> State:
            reach, iterated = diffusion(t, x, axis * root), (own * dw + correction) / root
            above = diffusion(t, centre + reach, dw + iterated)
            return above + diffusion(t, centre - reach, dw - iterated)

        sides = equation.over_noises(either_side, dw, corrections) / 4
        if noises > 1:
            sides -= (noises - 1) / 2 * diffusion(t, centre, dw)
        return x + (velocity + drift(t, centre + shock)) * dt / 2 + shock / 2 + sides
