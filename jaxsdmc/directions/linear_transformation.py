"""The linear transformation of Imai and Tan."""

from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.pilot import PILOT
from jaxsdmc.directions.counted import Counted, in_turn
from jaxsdmc.directions.gradients import steepest
from jaxsdmc.numerics.types import Array


class LinearTransformation(Counted):
    """Each direction is the gradient at the sum of those before it, made orthogonal to them.

    The gradient is that of the payoff's smooth part, so the first is the linear approximation's.
    """

    def find(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Float[Array, "count dim"]:
        return in_turn(
            integrand, self.count, lambda rows, _: steepest(integrand, rows.sum(axis=0), rows)
        )

    def evaluations(self, integrand: AbstractIntegrand) -> int:
        return self.count * PILOT
