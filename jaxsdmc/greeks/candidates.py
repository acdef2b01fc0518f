"""The estimators to try for a plan, the best first."""

from collections.abc import Iterator
from dataclasses import replace

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.directions import Found
from jaxsdmc.core.method import Plan
from jaxsdmc.core.pilot import effective_samples, on_pilot
from jaxsdmc.core.trees import map_parts, parts
from jaxsdmc.greeks.autodiff import (
    Estimator,
    LikelihoodRatio,
    Mixed,
    MixedInClosedForm,
    Pathwise,
    TwiceLikelihoodRatio,
    TwicePathwise,
)
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.methods.preintegration.expansion import affine_version
from jaxsdmc.methods.preintegration.method import PreintegratedPlan
from jaxsdmc.methods.preintegration.survival import SurvivalPlan, can_survive
from jaxsdmc.methods.rare_jumps import RareJumpsPlan
from jaxsdmc.methods.rotated import RotatedPlan
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.numerics.arrays import certainly

_RARE = 4  # effective samples in the pilot's 256, at or below which a payoff is a rare event


def first_order(plan: Plan, problem: ParameterisedClaim) -> Iterator[Estimator]:
    """Numerical preintegration compiles slowly, so only discontinuous or rare payoffs get it.

    For a rare payoff nothing else is offered: plain samples would miss it, with a small error bar.
    """
    raw, claim = _without_preintegration(plan), problem.fixed
    if raw is not plan:
        is_closed = affine_version(claim) is not None
        if is_closed or not Pathwise(raw).valid(problem).all() or _is_rare(claim):
            yield from map(Pathwise, _smoothest(plan, raw, claim))
        if _is_rare(claim):
            return
    yield from (Pathwise(raw), LikelihoodRatio(raw))


def second_order(plan: Plan, claim: Claim) -> Iterator[Estimator]:
    raw = _without_preintegration(plan)
    ratio = TwiceLikelihoodRatio(raw)
    is_closed = raw is not plan and affine_version(claim) is not None
    if is_closed:
        yield from map(TwicePathwise, _smoothest(plan, raw, claim))
    if is_closed and isinstance(plan, PreintegratedPlan):
        yield MixedInClosedForm(plan, ratio)
    if raw is not plan and _is_rare(claim):
        return
    if not is_closed:
        yield TwicePathwise(raw)
    yield from (Mixed(raw), ratio)


def _is_rare(claim: Claim) -> bool:
    """Whether a few pilot points carry the value, or none pays. A traced call assumes not."""
    return certainly(effective_samples(on_pilot(claim)[0]) <= _RARE)


def _smoothest(plan: Plan, raw: Plan, claim: Claim) -> list[Plan]:
    surviving = isinstance(plan, PreintegratedPlan) and can_survive(claim)
    return [SurvivalPlan(raw), plan] if surviving else [plan]


def _without_preintegration(plan: Plan) -> Plan:
    """The same sampler, which now takes the integrated direction as its first."""

    def sampler(preintegrated: PreintegratedPlan) -> Plan:
        inner = preintegrated.inner
        if not parts(inner, SobolPlan):
            return inner
        rotated = RotatedPlan(SobolPlan(), Found(preintegrated.directions), "Gradients")
        return replace(inner, inner=rotated) if isinstance(inner, RareJumpsPlan) else rotated

    if not parts(plan, PreintegratedPlan):
        return plan
    return map_parts(sampler, PreintegratedPlan, plan)
