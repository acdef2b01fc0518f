"""The directions along which the integrand changes most, on average."""

import equinox as eqx
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.checks import whole
from jaxsdmc.core.directions import Directions
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.pilot import PILOT, pilot_points, smooth_part, values_and_gradients, whole_value
from jaxsdmc.directions.gradients import slopes_from_values
from jaxsdmc.numerics.arrays import otherwise
from jaxsdmc.numerics.linalg import DENSE, principal_directions
from jaxsdmc.numerics.types import Array

_ENOUGH = PILOT // 8  # gradients that are not zero


class ActiveSubspace(Directions):
    """The leading eigenvectors of the pilot's mean of `∇f ∇fᵀ`.

    Where too few pilot points have a gradient, as for a digital or a far strike, the smooth part's
    gradients stand in.

    Args:
        count: How many. Left out: all of them up to 128 dimensions, and 64 past that.
    """

    count: int | None = eqx.field(static=True)

    def __init__(self, count: int | None = None) -> None:
        self.count = None if count is None else whole("count", count)

    def find(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Float[Array, "count dim"]:
        dim = integrand.dim
        points = pilot_points(dim)

        def of_smooth_part() -> Float[Array, "points dim"]:
            values, gradients = values_and_gradients(smooth_part, integrand, points)
            return otherwise(gradients.any(), gradients, lambda: slopes_from_values(values, points))

        _, gradients = values_and_gradients(whole_value, integrand, points)
        gradients = otherwise(gradients.any(axis=1).sum() >= _ENOUGH, gradients, of_smooth_part)
        count = self.count or (dim if dim <= DENSE else DENSE // 2)
        return principal_directions(gradients, min(count, dim))

    def evaluations(self, integrand: AbstractIntegrand) -> int:
        return PILOT
