"""The directions along which the integrand changes most, on average."""

from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.pilot import PILOT, on_pilot, pilot_points, smooth_part, values_and_gradients
from jaxsdmc.directions.counted import Ranked
from jaxsdmc.directions.gradients import slope_from_values
from jaxsdmc.numerics.arrays import otherwise
from jaxsdmc.numerics.linalg import principal_directions
from jaxsdmc.numerics.types import Array

_ENOUGH = PILOT // 8  # pilot points with a nonzero gradient


class ActiveSubspace(Ranked):
    """The leading eigenvectors of the pilot's mean of `∇f ∇fᵀ`.

    Where too few pilot points have a gradient, as for a digital or a far strike, the smooth part's
    gradients are used instead.

    Args:
        count: How many. Left out: all of them up to 128 dimensions, and 64 past that.
    """

    def find(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Float[Array, "count dim"]:
        def of_smooth_part() -> Float[Array, "points dim"]:
            _, gradients = values_and_gradients(smooth_part, integrand, pilot_points(integrand.dim))
            some = gradients.any()
            return otherwise(
                some, gradients, lambda: gradients + slope_from_values(integrand, ~some)
            )

        _, gradients = on_pilot(integrand)
        gradients = otherwise(gradients.any(axis=1).sum() >= _ENOUGH, gradients, of_smooth_part)
        return principal_directions(gradients, self.count_in(integrand.dim))

    def evaluations(self, integrand: AbstractIntegrand) -> int:
        return PILOT
