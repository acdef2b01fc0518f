"""Choosing the number of time steps, so that the bias stays below the standard error."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan, Wrapper
from jaxsdmc.driver.budget import Budget
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.stepping.bias import ALLOWED, NEGLIGIBLE, Bias
from jaxsdmc.stepping.refinement import (
    coarsened,
    depth,
    first_try,
    halved,
    has_open_steps,
    thinned,
    weak_order,
)

MAX_STEPS = 4096
"""Steps are not refined past so many."""

_AIM = 1 / 3  # of the standard error: the bias that further steps should leave
_PILOT_THRESHOLD = 8  # a budget of at least this many first rounds gets a pilot
_MOST_WORK = 8  # times that of `max_samples` on the first steps, in a run at a tolerance


class SteppedPlan(Wrapper):
    """Another plan, and the number of steps that it was made for."""

    steps: int = eqx.field(static=True)
    is_thinned: bool = eqx.field(static=True, default=False)  # they are fewer than the model's own

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        if not has_open_steps(integrand):
            return integrand
        halvings = math.ceil(math.log2(self.steps / len(integrand.times)))
        if self.is_thinned and halvings < 0 and depth(integrand) > 1:
            return thinned(integrand, 1)
        return halved(integrand, halvings) if halvings > 0 else integrand

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        self.inner.plan(self.transform(integrand), key)
        return self

    @property
    def name(self) -> str:
        return self.inner.name


def select_steps(
    claim: Claim,
    method: Method,
    budget: Budget,
    make_plan: Callable[[Method, Claim], Plan],
    run: Callable[..., Estimate],
    adaptive: bool,
) -> tuple[SteppedPlan, Estimate]:
    """Price a claim whose model leaves `steps` out, halving them while the bias is significant.

    Unless it is `adaptive`, no result may decide what is run next, so the steps stay as they are.
    """
    may_refine, runs = adaptive and not isinstance(method, Plan), _Runs(run, adaptive)
    usual = len(claim.times)
    if isinstance(method, SteppedPlan):
        refined = method.transform(claim)
        assert isinstance(refined, Claim)
        claim, method = refined, method.inner
    most_work, start = _MOST_WORK * budget.max_samples * claim.dim, claim
    try:
        claim = first_try(start, budget.rtol) if may_refine else start
        plan = make_plan(method, claim)
    except ValueError:  # the method may be tied to the usual normals
        claim, plan = start, make_plan(method, start)
    while True:
        room = max(MAX_STEPS // len(claim.times), 1).bit_length() - 1 if may_refine else 0
        affordable = budget.capped(max(most_work // claim.dim, plan.first_round))
        attempt = runs.attempt(claim, plan, affordable, may_stop_early=room > 0)
        halvings = min(attempt.halvings(budget), room) if room else 0
        if not halvings:
            assert attempt.estimate is not None
            others = runs.evaluations - attempt.estimate.samples
            estimate = attempt.bias.attached_to(attempt.estimate, attempt.tolerance, others)
            return SteppedPlan(plan, len(claim.times), len(claim.times) < usual), estimate
        finer = halved(claim, halvings)
        try:
            runs.evaluations += plan.evaluations
            claim, plan = finer, make_plan(method, finer)
        except ValueError:  # the method is tied to these normals, by a database or given directions
            may_refine = False


class Attempt(NamedTuple):
    """What one choice of steps gave. Where a pilot showed too much bias, there is no estimate."""

    bias: Bias
    stderr: float
    tolerance: float
    estimate: Estimate | None = None

    def halvings(self, budget: Budget) -> int:
        """How often to halve the steps next: 0 if they will do, or if more would not help."""
        bias, size = self.bias, abs(self.bias.value)
        matters = bias.is_significant(self.stderr) & ~bias.fits(self.stderr, self.tolerance)
        if not (matters and np.isfinite(size) and self.stderr > 0):
            return 0
        # The default budget fixes the work, so more steps also mean fewer paths and a larger error.
        fixed_work = budget.samples is None and not budget.has_tolerance
        gain = self.bias.ratio * (2**0.5 if fixed_work else 1)
        return max(math.ceil(math.log(size / (_AIM * max(self.stderr, self.tolerance)), gain)), 1)


class _Runs:
    """Runs of one call, which share its key, and a count of their evaluations."""

    def __init__(self, run: Callable[..., Estimate], adaptive: bool) -> None:
        self.run, self.adaptive, self.evaluations = run, adaptive, 0

    def attempt(self, claim: Claim, plan: Plan, budget: Budget, may_stop_early: bool) -> Attempt:
        """Spend the budget on these steps, unless a pilot shows that to be a waste."""
        samples, bias = math.prod(budget.opening(plan, claim.dim)), None
        worthwhile = budget.has_tolerance or samples >= _PILOT_THRESHOLD * plan.first_round
        if worthwhile and self.adaptive:
            pilot = self._run(claim, plan, Budget(max(min(plan.first_round, samples), 2)))
            budget.refuse_rounding(pilot, abs(pilot.value))
            expected = _expected_stderr(pilot, budget, samples)
            bias, allowed = self._bias(claim, plan, pilot, expected), tolerance(pilot, budget)
            if budget.has_tolerance and budget.judged(pilot).converged:
                return Attempt(bias, expected, allowed, pilot)
            early = Attempt(bias, expected, allowed)
            if may_stop_early and bias.lower > ALLOWED * expected and early.halvings(budget):
                return early
        estimate = self._run(claim, plan, budget)
        if bias is None or not bias.upper <= ALLOWED * estimate.stderr:
            bias = self._bias(claim, plan, estimate, estimate.stderr)
        return Attempt(bias, estimate.stderr, tolerance(estimate, budget), estimate)

    def _bias(self, claim: Claim, plan: Plan, fine: Estimate, stderr: float) -> Bias:
        """Compare with steps four times as long if the dates allow: that has the least noise."""
        claim, same, ratio = stop_gradient(claim), Budget(fine.samples), 2.0 ** weak_order(claim)
        halvings = min(depth(claim), 2)
        coarse = self._run(coarsened(claim, halvings), plan, same)
        bias, at_order_one = (Bias.between(fine, coarse, r, halvings) for r in (ratio, 2.0))
        if ratio == 2 or halvings == 1 or not self.adaptive:
            return bias
        # A path at a boundary can lower the order. Where that matters, a third run measures it.
        if at_order_one.lower > 0 and abs(at_order_one.value) > ALLOWED * stderr:
            middle = self._run(coarsened(claim), plan, same)
            late, early = Bias.between(fine, middle, 2.0), Bias.between(middle, coarse, 2.0)
            if late.lower > 0:
                measured = float(np.clip(early.value / late.value, 2, ratio))
                seen = Bias.between(fine, middle, measured)
                return max(bias, seen, key=lambda each: abs(each.value))
        return bias

    def _run(self, claim: Claim, plan: Plan, budget: Budget) -> Estimate:
        estimate = self.run(plan, claim, budget=budget)
        self.evaluations += estimate.samples
        return estimate


def tolerance(estimate: Estimate, budget: Budget) -> Any:
    """How large the error bar may become by counting the bias in it."""
    if budget.has_tolerance:
        return budget.target(estimate)
    return max(budget.bias_rtol, NEGLIGIBLE) * abs(stop_gradient(estimate.value))


def _expected_stderr(pilot: Estimate, budget: Budget, samples: int) -> float:
    """About the largest standard error that a full run, of `samples` at first, will end with."""
    stderr = float(pilot.stderr)
    if not budget.has_tolerance:
        return stderr * (pilot.samples / samples) ** 0.5
    within_reach = max(stderr * pilot.samples / budget.max_samples, float(pilot.fixed_stderr))
    return min(stderr, max(float(budget.target(pilot)), within_reach))
