"""A multilinear spline on a uniform grid, fitted iteratively with no linear solve."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxsdmc.numerics.arrays import look_up
from jaxsdmc.numerics.types import Array

_REACH = 5.0  # knots span this many standard deviations each way, and the spline is flat beyond


class Spline(NamedTuple):
    """The basis functions at some points. Calling it with knot heights evaluates the spline."""

    corners: list[Int[Array, " n"]]  # the knots around each point
    parts: list[Float[Array, " n"]]  # the weight of each, which add up to 1
    size: int  # how many knots there are

    @classmethod
    def at(cls, coordinates: list[Float[Array, " n"]], knots: int) -> "Spline":
        """With so many knots along each of the points' coordinates."""
        corners: list[Array] = [0]
        parts: list[Array] = [1.0]
        for x in coordinates:
            place = jnp.clip((x / _REACH + 1) / 2, 0.0, 1.0) * (knots - 1)
            below = jnp.minimum(place.astype(np.int32), knots - 2)
            past = place - below
            corners = [corner * knots + below + side for corner in corners for side in (0, 1)]
            parts = [part * side for part in parts for side in (1 - past, past)]
        return cls(corners, parts, knots ** len(coordinates))

    def __call__(self, heights: Float[Array, " knots"]) -> Float[Array, " n"]:
        return sum(
            look_up(heights, at) * part for at, part in zip(self.corners, self.parts, strict=True)
        )

    def gathered(self, values: Float[Array, " n"]) -> Float[Array, " knots"]:
        """The transpose of evaluation: at each knot, the sum of values times basis weights."""
        corners, parts = jnp.concatenate(self.corners), jnp.stack(self.parts) * values
        return jnp.zeros(self.size).at[corners].add(parts.reshape(-1), mode="promise_in_bounds")

    def fitted(
        self,
        heights: Float[Array, " knots"],
        values: Float[Array, " n"],
        weights: Float[Array, " n"],
        sweeps: int,
    ) -> Float[Array, " knots"]:
        """Heights nearer the least-squares fit: each sweep adds the mean residual at each knot."""
        masses = self.gathered(weights)

        def sweep(_: Array, heights: Array) -> Array:
            residual = self.gathered(weights * (values - self(heights)))
            return heights + residual / jnp.where(masses > 0, masses, 1.0)

        return lax.fori_loop(0, sweeps, sweep, heights)
