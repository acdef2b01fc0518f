"""The linear approximation of Jourdain, Lapeyre and Sabino."""

from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.pilot import PILOT
from jaxsdmc.directions.counted import Counted, in_turn
from jaxsdmc.directions.gradients import steepest
from jaxsdmc.numerics.types import Array


class LinearApproximation(Counted):
    """The direction in which the payoff's smooth part grows fastest at the median path.

    Each further direction is the gradient at the one before it, so they are not orthogonal.
    """

    def find(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Float[Array, "count dim"]:
        return in_turn(integrand, self.count, lambda _, last: steepest(integrand, last))

    def evaluations(self, integrand: AbstractIntegrand) -> int:
        return self.count * PILOT
