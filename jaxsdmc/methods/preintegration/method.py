"""The `Preintegrated` method and its plan."""

from dataclasses import replace

import equinox as eqx
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.claim import Claim, path_forms
from jaxsdmc.core.decomposition import decomposed
from jaxsdmc.core.directions import Directions, DirectionsLike, Found, as_directions
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan, Wrapper, checked_inner
from jaxsdmc.core.pilot import PILOT
from jaxsdmc.core.trees import map_parts, parts
from jaxsdmc.directions.active_subspace import ActiveSubspace
from jaxsdmc.methods.preintegration.closed_form import ClosedForm
from jaxsdmc.methods.preintegration.expansion import affine_version
from jaxsdmc.methods.preintegration.numerical import NumericalPreintegration
from jaxsdmc.methods.preintegration.parts import only_kinks
from jaxsdmc.methods.preintegration.piecewise import PiecewiseForm, is_piecewise
from jaxsdmc.methods.preintegration.pilot_differences import needs_differences, pilot_differences
from jaxsdmc.methods.preintegration.pilot_gradients import PilotGradients
from jaxsdmc.methods.preintegration.tilt import (
    across_boundaries,
    confined,
    steepest_affine,
    tilted,
)
from jaxsdmc.methods.sobol import Sobol
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.types import Array


class Preintegrated(Method):
    """Integrates one direction out, between the payoff's boundaries, and samples what is left.

    What is left is smooth where the payoff had a kink or a discontinuity. So Sobol points converge
    far faster on it, and its derivatives are right. Boundaries that a payoff does not declare are
    read from its traced program. The integral is in closed form where the log path and the legs are
    affine, and otherwise goes through the model.

    Args:
        inner: The method for the other directions.
        direction: The one to integrate along. Left out, it is the payoff's steepest, turned if
            need be so that it crosses every boundary.
    """

    inner: Method
    direction: Directions | None

    stage = 0

    def __init__(
        self, inner: Method = Sobol(ActiveSubspace()), direction: DirectionsLike | None = None
    ) -> None:
        self.inner = checked_inner(inner)
        if inner.outermost:
            raise ValueError(f"Preintegrated cannot wrap {type(inner).__name__}: {inner.outermost}")
        if isinstance(inner, Preintegrated):
            raise ValueError(
                "Preintegrated cannot wrap another Preintegrated: the first leaves no boundary for "
                "the second to integrate between"
            )
        self.direction = None if direction is None else as_directions(direction)

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        if integrand.dim == 0:
            return self.inner.plan(integrand, key)
        found = self._search(integrand, key)
        direction, claim = found.rows[0], affine_version(integrand)
        direction = direction if claim is None else tilted(claim, direction)
        inner = self.inner.plan(preintegrated(integrand, direction), key)
        return PreintegratedPlan(inner, direction, pilot=found.evaluations)

    def _search(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Found:
        if self.direction is not None:
            found = self.direction.for_strata(1, "equal").search(integrand, key)
            if (count := len(found.rows)) != 1:
                raise ValueError(f"direction must be one direction, but there are {count}")
            return Found(confined(integrand, found.rows[0])[None], found.evaluations)
        claim = affine_version(integrand)
        if claim is None and needs_differences(integrand):
            pilot = pilot_differences(integrand)
            return Found(pilot.direction[None], pilot.evaluations)
        wanted = None if claim is None else steepest_affine(claim)
        if claim is None or wanted is None:
            return Found(PilotGradients(claim or decomposed(integrand)).direction[None], PILOT)
        return Found(across_boundaries(claim, confined(claim, wanted))[None])


def preintegrated(
    integrand: AbstractIntegrand, direction: Float[Array, " dim"], vouched: bool = False
) -> AbstractIntegrand:
    """The integrand's mean along a direction: in closed form if there is one."""
    direction, claim = confined(integrand, direction), affine_version(integrand)
    if claim is None and not is_piecewise(integrand):
        return NumericalPreintegration(decomposed(integrand), direction)
    assert isinstance(integrand, Claim)
    if claim is None:
        return PiecewiseForm(integrand, direction)
    return ClosedForm(claim, direction, only_kinks(path_forms(integrand)), vouched)


class PreintegratedPlan(Wrapper):
    """`directions` holds the integrated direction first, and then the inner plan's."""

    direction: Float[Array, " dim"]
    shared: bool = eqx.field(static=True, default=False)  # it is the inner plan's first too
    vouched: bool = eqx.field(static=True, default=False, kw_only=True)  # see `for_one_point`

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return preintegrated(integrand, self.direction, self.vouched)

    @property
    def directions(self) -> Float[Array, "count dim"]:
        own, inner = self.direction[None], self.inner.directions
        if inner is None:
            return own
        rows = xp.concatenate([own, inner[int(self.shared) :]])
        return rows[: len(self.direction)]


def for_one_point(plan: Plan, claim: Claim) -> Plan:
    """The plan for derivatives at a concrete claim. It may be biased at other parameters.

    Differentiating traces the claim, whose closed form would then have to test its boundaries in
    the kernel, and to hold a second branch that samples the payoff.
    """
    if affine_version(claim) is None or len(parts(plan, PreintegratedPlan)) != 1:
        return plan
    forms = parts(plan.resolve(claim)[1], ClosedForm)
    if not (forms and all(each.is_regular for each in forms)):
        return plan
    return map_parts(lambda each: replace(each, vouched=True), PreintegratedPlan, plan)
