"""The Itô-Taylor scheme of weak order 2."""

import jax
from jaxtyping import Float

from jaxsdmc.models.schemes.scheme import Equation, Noise, SecondOrderScheme, State, Time, along
from jaxsdmc.numerics.types import Array


class WeakOrder2(SecondOrderScheme):
    """The Itô-Taylor expansion to weak order 2, with its derivatives by autodiff.

    The coefficients must have two bounded derivatives where the paths go.
    """

    derivatives = 2

    def step(
        self, equation: Equation, t: Time, dt: Time, x: State, z: Float[Array, " normals"]
    ) -> State:
        dw, corrections = self.increments(equation.noises, dt, z)

        def move(t: Time, x: State) -> State:
            return equation.drift(t, x) * dt + equation.diffusion(t, x, dw)

        def ito_terms(axis: Noise, correction: Noise) -> State:
            column = equation.diffusion(t, x, axis)
            curvature = along(lambda x: along(lambda x: move(t, x), x, column), x, column)
            areas = along(lambda x: equation.diffusion(t, x, correction), x, column)
            return curvature * dt / 2 + areas

        euler = move(t, x)
        _, change = jax.jvp(move, (t, x), (dt, euler))
        return x + euler + (change + equation.over_noises(ito_terms, corrections)) / 2
