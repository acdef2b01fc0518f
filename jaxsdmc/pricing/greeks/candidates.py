"""The estimators to try for a plan, the best first."""

import jax

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.directions import Found
from jaxsdmc.core.method import Plan
from jaxsdmc.core.timeline import parts
from jaxsdmc.methods.preintegration.expansion import affine_version
from jaxsdmc.methods.preintegration.method import PreintegratedPlan
from jaxsdmc.methods.preintegration.survival import SurvivalPlan, can_survive
from jaxsdmc.methods.rotated import RotatedPlan
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.pricing.greeks.autodiff import (
    Estimator,
    LikelihoodRatio,
    Mixed,
    MixedInClosedForm,
    Pathwise,
    TwiceLikelihoodRatio,
    TwicePathwise,
)
from jaxsdmc.pricing.greeks.problem import Problem


def first_order(plan: Plan, problem: Problem) -> list[Estimator]:
    """Preintegration through the model is slow to compile, so only jumps are worth it."""
    raw = _without_preintegration(plan)
    sampled: list[Estimator] = [Pathwise(raw), LikelihoodRatio(raw)]
    if raw is plan:
        return sampled
    if affine_version(problem.fixed) is None and Pathwise(raw).valid(problem).all():
        return sampled
    return [*map(Pathwise, _smoothest(plan, raw, problem.fixed)), *sampled]


def second_order(plan: Plan, claim: Claim) -> list[Estimator]:
    raw = _without_preintegration(plan)
    ratio = TwiceLikelihoodRatio(raw)
    if raw is plan or affine_version(claim) is None:
        return [TwicePathwise(raw), Mixed(raw), ratio]
    closed = [MixedInClosedForm(plan, ratio)] if isinstance(plan, PreintegratedPlan) else []
    return [*map(TwicePathwise, _smoothest(plan, raw, claim)), *closed, Mixed(raw), ratio]


def _smoothest(plan: Plan, raw: Plan, claim: Claim) -> list[Plan]:
    surviving = isinstance(plan, PreintegratedPlan) and can_survive(claim)
    return [SurvivalPlan(raw), plan] if surviving else [plan]


def _without_preintegration(plan: Plan) -> Plan:
    """The same sampler, which now takes the integrated direction as its first."""

    def sampler(node: object) -> object:
        if not isinstance(node, PreintegratedPlan):
            return node
        if not parts(node, SobolPlan):
            return node.inner
        return RotatedPlan(SobolPlan(), Found(node.directions), "Gradients")

    if not parts(plan, PreintegratedPlan):
        return plan
    return jax.tree.map(sampler, plan, is_leaf=lambda node: isinstance(node, PreintegratedPlan))
