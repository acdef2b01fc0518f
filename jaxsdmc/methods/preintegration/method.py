"""The `Preintegrated` method and its plan."""

import equinox as eqx
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.checks import instance
from jaxsdmc.core.claim import Claim
from jaxsdmc.core.directions import Directions, DirectionsLike, Found, as_directions
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan, Wrapper
from jaxsdmc.directions.active_subspace import ActiveSubspace
from jaxsdmc.directions.linear_approximation import LinearApproximation
from jaxsdmc.methods.preintegration.closed_form import ClosedForm, has_closed_form
from jaxsdmc.methods.preintegration.tilt import steepest_affine, usable_direction
from jaxsdmc.methods.sobol import Sobol
from jaxsdmc.numerics.arrays import namespace
from jaxsdmc.numerics.types import Array


class Preintegrated(Method):
    """Integrates one direction out, between the payoff's boundaries, and samples what is left.

    What is left is smooth where the payoff kinked or jumped. So Sobol points converge far faster on
    it, and its derivatives are right.

    Args:
        inner: The method for the other directions.
        direction: The one to integrate along. Left out, it is the linear approximation's.
    """

    inner: Method
    direction: Directions | None

    def __init__(
        self, inner: Method = Sobol(ActiveSubspace()), direction: DirectionsLike | None = None
    ) -> None:
        self.inner = instance("inner", inner, Method, "sd.Sobol()")
        self.direction = None if direction is None else as_directions(direction)

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        if integrand.dim == 0:
            return self.inner.plan(integrand, key)
        if not (isinstance(integrand, Claim) and has_closed_form(integrand)):
            raise ValueError("Preintegrated needs legs that are affine in a lognormal path")
        wanted = steepest_affine(integrand) if self.direction is None else None
        finder = self.direction or LinearApproximation()
        found = finder.search(integrand, key) if wanted is None else Found(wanted[None])
        if len(found.rows) != 1:
            raise ValueError(f"direction must be one direction, but there are {len(found.rows)}")
        direction = usable_direction(integrand, found.rows[0])
        inner = self.inner.plan(ClosedForm(integrand, direction), key)
        return PreintegratedPlan(inner, direction, found.evaluations)


class PreintegratedPlan(Wrapper):
    """`directions` holds the integrated direction first, and then the inner plan's."""

    direction: Float[Array, " dim"]
    pilot: int = eqx.field(static=True)

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        # A plan may be carried to a problem that has no closed form.
        if not (isinstance(integrand, Claim) and has_closed_form(integrand)):
            return integrand
        return ClosedForm(integrand, self.direction)

    @property
    def directions(self) -> Float[Array, "count dim"]:
        rows = [self.direction[None]] + (
            [] if self.inner.directions is None else [self.inner.directions]
        )
        return namespace(rows).concatenate(rows)[: len(self.direction)]

    @property
    def evaluations(self) -> int:
        return self.inner.evaluations + self.pilot
