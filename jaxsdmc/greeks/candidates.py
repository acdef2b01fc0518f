"""The estimators to try for a plan, in the order that is usually the most efficient."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.directions import Found
from jaxsdmc.core.method import Plan
from jaxsdmc.core.pilot import effective_samples, on_pilot
from jaxsdmc.core.trees import map_parts, parts
from jaxsdmc.greeks.autodiff import Estimator, LikelihoodRatio, Pathwise
from jaxsdmc.greeks.axes import SECOND, Axis
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.greeks.second_order import (
    Mixed,
    MixedInClosedForm,
    TwiceLikelihoodRatio,
    TwicePathwise,
)
from jaxsdmc.methods.preintegration.expansion import affine_version
from jaxsdmc.methods.preintegration.method import PreintegratedPlan
from jaxsdmc.methods.preintegration.survival import SurvivalPlan, can_survive
from jaxsdmc.methods.rare_jumps import RareJumpsPlan
from jaxsdmc.methods.rotated import RotatedPlan
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.numerics.arrays import certainly
from jaxsdmc.runtime.caches import remembered

_RARE = 4  # effective samples in the pilot's 256, at or below which a payoff is a rare event
_LONG_STEP = 1 / 4  # of the time to the last date


@dataclass
class Differences:
    """Finite differences on common random numbers. Their plan is made only if they are used."""

    make_plan: Callable[[], Plan]

    label: ClassVar[str] = "finite difference"
    uses_ratio: ClassVar[bool] = False

    @cached_property
    def inner(self) -> Plan:
        return self.make_plan()

    @property
    def title(self) -> str:
        return f"{self.label} on {self.inner.name}"


Candidate = Estimator | Differences


def first_order(plan: Plan, problem: ParameterisedClaim) -> Iterator[Pathwise]:
    """Numerical preintegration is slow, so it comes first only for a discontinuous or rare payoff.

    For a rare payoff no plain samples are offered: they would miss it, with a small error bar.
    """
    raw, claim = _without_preintegration(plan), problem.fixed
    if raw is plan:
        yield from (Pathwise(raw), LikelihoodRatio(raw))
        return
    if is_closed := affine_version(claim) is not None:
        yield Pathwise(plan)
    elif Pathwise(raw).valid(problem).all() and not _is_rare(claim):
        yield from (Pathwise(raw), Pathwise(plan), LikelihoodRatio(raw))
        return
    yield from map(Pathwise, _surviving(plan, raw, claim) + ([] if is_closed else [plan]))
    if not _is_rare(claim):
        yield from (Pathwise(raw), LikelihoodRatio(raw))


def second_order(
    plan: Plan, claim: Claim, axes: tuple[Axis, Axis], differences: Differences | None
) -> Iterator[Candidate]:
    """`differences` are given if their step can be tuned.

    The variance of the likelihood ratio goes as one over the first time step, and so does that of
    one-step survival. So differences come before both, unless that step is long.
    """
    raw = _without_preintegration(plan)
    is_closed = raw is not plan and affine_version(claim) is not None
    yield TwicePathwise(plan if is_closed else raw, axes=axes)
    if differences and not (axes[1] == "spot" and _begins_slowly(claim)):
        yield differences
    yield from (TwicePathwise(each, axes=axes) for each in _surviving(plan, raw, claim))
    ratio, is_gamma = TwiceLikelihoodRatio(raw), axes == SECOND["gamma"]
    if is_gamma and is_closed and isinstance(plan, PreintegratedPlan):
        yield MixedInClosedForm(plan, ratio)
    if axes[1] == "spot" and (raw is plan or not _is_rare(claim)):
        yield from (Mixed(raw, axes=axes), ratio)[: 1 + is_gamma]


def _begins_slowly(claim: Claim) -> bool:
    """Whether the first time step is a large part of the whole."""
    times = np.asarray(claim.times)
    return not (times > 0).any() or times[times > 0][0] >= _LONG_STEP * times[-1]


def _is_rare(claim: Claim) -> bool:
    """Whether a few pilot points carry the value, or none pays. A traced call assumes not."""
    return certainly(effective_samples(on_pilot(claim)[0]) <= _RARE)


def _surviving(plan: Plan, raw: Plan, claim: Claim) -> list[Plan]:
    return [SurvivalPlan(raw)] if isinstance(plan, PreintegratedPlan) and can_survive(claim) else []


def _without_preintegration(plan: Plan) -> Plan:
    return _resampled(plan) if parts(plan, PreintegratedPlan) else plan


@remembered
def _resampled(plan: Plan) -> Plan:
    """The same sampler, which now takes the integrated direction as its first."""

    def sampler(preintegrated: PreintegratedPlan) -> Plan:
        inner = preintegrated.inner
        if not parts(inner, SobolPlan):
            return inner
        rotated = RotatedPlan(SobolPlan(), Found(preintegrated.directions), "Gradients")
        return replace(inner, inner=rotated) if isinstance(inner, RareJumpsPlan) else rotated

    return map_parts(sampler, PreintegratedPlan, plan)
