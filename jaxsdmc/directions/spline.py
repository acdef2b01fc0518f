"""A multilinear spline on an even grid, fitted by sweeps that need no linear solve."""

from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxsdmc.numerics.types import Array

_REACH = 5.0  # knots span this many standard deviations each way, and the spline is flat beyond


class Spline(NamedTuple):
    """Where some points lie among the knots."""

    corners: Int[Array, "corners n"]  # the knots around each point
    parts: Float[Array, "corners n"]  # the weight of each, which add up to 1
    size: int  # how many knots there are

    @classmethod
    def at(cls, points: Float[Array, "count n"], knots: int) -> "Spline":
        """With so many knots along each of the points' coordinates."""
        places = jnp.clip((points / _REACH + 1) / 2, 0.0, 1.0) * (knots - 1)
        below = jnp.minimum(places.astype(np.int32), knots - 2)
        past = places - below
        sides = np.array(list(product((0, 1), repeat=len(points))), np.int32)[:, :, None]
        strides = knots ** np.arange(len(points), dtype=np.int32)[:, None]
        corners = sum((below[m] + sides[:, m]) * strides[m] for m in range(len(points)))
        parts = 1.0
        for m in range(len(points)):
            parts = parts * jnp.where(sides[:, m], past[m], 1 - past[m])
        return cls(corners, parts, knots ** len(points))

    def __call__(self, heights: Float[Array, " knots"]) -> Float[Array, " n"]:
        return sum(heights[c] * p for c, p in zip(self.corners, self.parts, strict=True))

    def gathered(self, values: Float[Array, " n"]) -> Float[Array, " knots"]:
        """The sum of the values around each knot."""
        return jnp.zeros(self.size).at[self.corners].add(self.parts * values)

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
