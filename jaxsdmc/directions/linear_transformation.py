"""The linear transformation of Imai and Tan."""

from jaxtyping import Float

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.directions.counted import Sequential
from jaxsdmc.directions.gradients import steepest
from jaxsdmc.numerics.types import Array


class LinearTransformation(Sequential):
    """Each direction is the gradient at the sum of those before it, made orthogonal to them.

    The gradient is that of the payoff's smooth part, so the first is the linear approximation's.
    """

    def next_row(
        self, integrand: AbstractIntegrand, rows: Float[Array, "count dim"], i: Array | int
    ) -> Float[Array, " dim"]:
        return steepest(integrand, rows.sum(axis=0), rows)
