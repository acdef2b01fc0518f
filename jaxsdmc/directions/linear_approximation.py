"""The linear approximation of Jourdain, Lapeyre and Sabino."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.checks import whole
from jaxsdmc.core.directions import Directions
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.pilot import PILOT
from jaxsdmc.directions.gradients import steepest
from jaxsdmc.numerics.arrays import namespace
from jaxsdmc.numerics.types import Array


class LinearApproximation(Directions):
    """The direction in which the payoff's smooth part grows fastest at the median path.

    Each further direction is the gradient at the one before it, so they are not orthogonal.
    """

    count: int = eqx.field(static=True)

    def __init__(self, count: int = 1) -> None:
        self.count = whole("count", count)

    def find(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Float[Array, "count dim"]:
        rows = [steepest(integrand, np.zeros(integrand.dim))]
        while len(rows) < self.count:
            rows.append(steepest(integrand, rows[-1]))
        return namespace(rows).stack(rows)

    def evaluations(self, integrand: AbstractIntegrand) -> int:
        return self.count * PILOT
