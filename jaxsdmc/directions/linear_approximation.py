"""The linear approximation of Jourdain, Lapeyre and Sabino."""

from jaxtyping import Float

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.directions.counted import Sequential
from jaxsdmc.directions.gradients import steepest
from jaxsdmc.numerics.types import Array


class LinearApproximation(Sequential):
    """The direction in which the payoff's smooth part grows fastest at the median path.

    Each further direction is the gradient at the one before it, so they are not orthogonal.
    """

    def next_row(
        self, integrand: AbstractIntegrand, rows: Float[Array, "count dim"], i: Array | int
    ) -> Float[Array, " dim"]:
        return steepest(integrand, rows[i - 1])
