"""A model's jumps, which may be too rare to be sampled and still carry much of the value."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from jaxsdmc.core.checks import as_arrays
from jaxsdmc.core.pilot import PILOT, pilot_points, values_and_gradients, whole_value
from jaxsdmc.core.protocols import JumpModel
from jaxsdmc.core.trees import parts
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.types import Array

_GOLDEN = (5**0.5 - 1) / 2


class JumpEffect(NamedTuple):
    """An integrand's mean and standard deviation given no jump, and the root mean square of the
    change that one jump makes."""

    mean: Float[Array, ""]
    deviation: Float[Array, ""]
    change: Float[Array, ""]


class Jumps(NamedTuple):
    """An integrand's jumps: `z[normals[j]]` causes one with probability `chances[j]`."""

    integrand: Any
    normals: range
    chances: Float[Array, " steps"]

    @classmethod
    def of(cls, integrand: Any, model: PyTree, times: Float[Array, " steps"]) -> "Jumps | None":
        """The jumps of an integrand that simulates `model`, which may wrap a `JumpModel`."""
        found = parts(model, JumpModel)
        if len(found) != 1 or not len(times) or found[0].dim(len(times)) != integrand.dim:
            return None
        jumping, times = as_arrays(stop_gradient((found[0], times)))
        chances = jumping.jump_probabilities(xp.diff(xp.maximum(times, 0.0), prepend=0.0))
        return cls(integrand, range(integrand.dim)[jumping.jump_normals(len(times))], chances)

    def effect(self) -> JumpEffect:
        """Estimated from pairs of pilot points: one with no jump, and the same with one jump."""
        count = PILOT // 2
        quiet = pilot_points(self.integrand.dim)[:count]
        quiet[:, self.normals] = -abs(quiet[:, self.normals])
        ranks = (np.arange(count) + 0.5) / count
        steps = xp.searchsorted(xp.cumsum(self.chances), ranks * self.chances.sum())
        tails = self.chances[steps] * (np.arange(1, count + 1) * _GOLDEN % 1)
        chosen = xp.take(np.array(self.normals), steps)[:, None] == np.arange(self.integrand.dim)
        jumped = xp.where(chosen, -xp.ndtri(xp.maximum(tails, 1e-15))[:, None], quiet)
        points = xp.concatenate([quiet, jumped])  # as many as `on_pilot` has, to reuse its code
        values, _ = values_and_gradients(whole_value, stop_gradient(self.integrand), points)
        without, change = values[:count], values[count:] - values[:count]
        return JumpEffect(without.mean(), without.std(), (change**2).mean() ** 0.5)
