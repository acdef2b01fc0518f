"""Importance sampling where a path's distribution is so wide that its far tail holds the value.

The mean of a lognormal price with a log deviation of 4 comes from normals near 4, which plain or
Sobol points seldom reach.
"""

import jax
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan
from jaxsdmc.core.pilot import effective_samples, on_pilot, pilot_points
from jaxsdmc.directions.active_subspace import ActiveSubspace
from jaxsdmc.methods.importance.method import ImportanceSampling
from jaxsdmc.methods.importance.mixture import ShiftedNormals
from jaxsdmc.methods.sobol import Sobol
from jaxsdmc.numerics.arrays import certainly, float_dtype
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled

_FEW = 16  # effective samples, of the pilot's 256: a log deviation of about 2
_SHARE = 0.85  # of the best shift


class UnlessHeavyTailed(Method):
    """`usual`, unless a pilot shows a heavy tail. A traced call assumes none."""

    usual: Method

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        is_heavy = has_heavy_tail(integrand, on_pilot(integrand)[0])
        return (PartlyShifted() if is_heavy else self.usual).plan(integrand, key)


class PartlyShifted(ImportanceSampling):
    """Sobol points, shifted most of the way to the tail.

    The whole shift leaves a weighted payoff that is constant but for a rare dip, on which
    replicates would agree. This leaves a variation that outweighs any dip that no sample has seen.
    """

    def __init__(self) -> None:
        super().__init__(Sobol(ActiveSubspace()))

    def _mixture(
        self, integrand: AbstractIntegrand, key: PRNGKeyArray
    ) -> tuple[ShiftedNormals, int]:
        proposal, spent = super()._mixture(integrand, key)
        return ShiftedNormals(_SHARE * proposal.shifts, proposal.shares), spent


def has_heavy_tail(integrand: AbstractIntegrand, values: Float[Array, " points"]) -> bool:
    """Whether the pilot's effective sample size is small, for its `values` and for the path."""
    if not certainly(effective_samples(values) < _FEW):
        return False
    size = effective_samples(_peaks(integrand, pilot_points(integrand.dim).astype(float_dtype())))
    return certainly((size > 0) & (size < _FEW))


@compiled
def _peaks(integrand: AbstractIntegrand, points: Float[Array, "n dim"]) -> Float[Array, " n"]:
    return jax.vmap(lambda z: abs(integrand.path(z)).max())(points)
