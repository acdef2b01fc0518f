"""Choosing the number of time steps, so that the bias stays below the standard error."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxsdmc.core.claim import Claim, has_open_steps
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan, Wrapper
from jaxsdmc.core.trees import map_parts, parts
from jaxsdmc.driver.budget import Budget
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.types import Array
from jaxsdmc.stepping.bias import ALLOWED, NEGLIGIBLE, Bias
from jaxsdmc.stepping.refinement import (
    coarsened,
    depth,
    first_try,
    halved,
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
        return replace(self, inner=self.inner.plan(self.transform(integrand), key))

    def for_derivatives(self) -> Method:
        return replace(self, inner=self.inner.for_derivatives())  # type: ignore[arg-type]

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
    may_refine, runs = adaptive and not isinstance(method, Plan), Runs(run, adaptive)
    usual = len(claim.times)
    if isinstance(method, SteppedPlan):
        refined = method.transform(claim)
        assert isinstance(refined, Claim)
        claim, method = refined, method.inner
    start = claim
    try:
        claim = first_try(start, budget.rtol) if may_refine else start
        plan = make_plan(method, claim)
    except ValueError:  # the method may be tied to the usual normals
        claim, plan = start, make_plan(method, start)
    while True:
        room = room_to_halve(claim) if may_refine else 0
        capped = affordable(budget, plan, start.dim, claim.dim)
        attempt = runs.attempt(claim, plan, capped, may_stop_early=room > 0)
        halvings = min(int(attempt.halvings(budget)), room) if room else 0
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
    stderr: Float[Array, "*shape"]
    tolerance: Float[Array, "*shape"]
    estimate: Estimate | None = None

    def halvings(self, budget: Budget) -> Int[np.ndarray, "*shape"]:
        """How often to halve the steps next: 0 if they will do, or if more would not help."""
        bias, size = self.bias, abs(self.bias.value)
        matters = bias.is_significant(self.stderr) & ~bias.fits(self.stderr, self.tolerance)
        matters = matters & np.isfinite(size) & (self.stderr > 0)
        # The default budget fixes the work, so more steps also mean fewer paths and a larger error.
        fixed_work = budget.samples is None and not budget.has_tolerance
        gain = self.bias.ratio * (2**0.5 if fixed_work else 1)
        with np.errstate(all="ignore"):
            wanted = np.log(size / (_AIM * np.maximum(self.stderr, self.tolerance))) / np.log(gain)
        return np.where(matters, np.maximum(np.ceil(wanted), 1), 0).astype(int)


class Runs:
    """Runs of one call, which share its key, and a count of their evaluations.

    The integrand is a claim, or holds several of one structure and has a value for each. With no
    tolerance, counting the bias may make an error bar `widening` times the sampling error.
    """

    def __init__(self, run: Callable[..., Estimate], adaptive: bool, widening: float = 0.0) -> None:
        self.run, self.adaptive, self.widening, self.evaluations = run, adaptive, widening, 0

    def attempt(
        self, claims: AbstractIntegrand, plan: Plan, budget: Budget, may_stop_early: bool
    ) -> Attempt:
        """Spend the budget on these steps, unless a pilot shows that to be a waste."""
        samples, bias = math.prod(budget.opening(plan, claims.dim)), None
        worthwhile = budget.has_tolerance or samples >= _PILOT_THRESHOLD * plan.first_round
        if worthwhile and self.adaptive:
            pilot = self._run(claims, plan, Budget(max(min(plan.first_round, samples), 2)))
            budget.refuse_rounding(pilot, abs(pilot.value))
            expected = _expected_stderr(pilot, budget, samples)
            bias = self._bias(claims, plan, pilot, expected, budget)
            early = Attempt(bias, expected, self._tolerance(pilot, expected, budget))
            if budget.has_tolerance and budget.judged(pilot).converged.all():
                return early._replace(estimate=pilot)
            too_long = (bias.lower > ALLOWED * expected) & (early.halvings(budget) > 0)
            # Claims that run to a tolerance together are refined together.
            if may_stop_early and (too_long.any() if budget.has_tolerance else too_long.all()):
                return early
        estimate = self._run(claims, plan, budget)
        if bias is None:
            bias = self._bias(claims, plan, estimate, estimate.stderr, budget)
        elif (unsure := ~(bias.upper <= ALLOWED * estimate.stderr)).any():
            wanted = np.where(unsure, estimate.stderr, np.inf)
            bias = _where(unsure, self._bias(claims, plan, estimate, wanted, budget), bias)
        allowed = self._tolerance(estimate, estimate.stderr, budget)
        return Attempt(bias, estimate.stderr, allowed, estimate)

    def _tolerance(self, estimate: Estimate, stderr: Array, budget: Budget) -> Array:
        allowed = tolerance(estimate, budget)
        if budget.has_tolerance or not self.widening:
            return allowed
        return np.maximum(allowed, self.widening * stderr)

    def _bias(
        self, claims: AbstractIntegrand, plan: Plan, fine: Estimate, stderr: Array, budget: Budget
    ) -> Bias:
        """Compare with steps four times as long if the dates allow: that has the least noise."""
        claims = stop_gradient(claims)
        first = parts(claims, Claim)[0]
        ratio, halvings = 2.0 ** weak_order(first), min(depth(first), 2)

        def coarser(halvings: int) -> Estimate:
            joined = map_parts(lambda claim: coarsened(claim, halvings), Claim, claims)
            return self._run(joined, plan, Budget(fine.samples))

        coarse = coarser(halvings)
        bias, at_order_one = (Bias.between(fine, coarse, r, halvings) for r in (ratio, 2.0))
        if ratio == 2 or halvings == 1 or not self.adaptive:
            return bias
        # A path at a boundary can lower the order. Where that matters, a third run measures it.
        doubtful = (at_order_one.lower > 0) & (abs(at_order_one.value) > ALLOWED * stderr)
        if self.widening:  # one of many claims is always in doubt, so a small doubt is counted
            unmeasured = bias._replace(doubt=abs(at_order_one.value))
            counted = doubtful & unmeasured.fits(stderr, self._tolerance(fine, stderr, budget))
            bias, doubtful = _where(counted, unmeasured, bias), doubtful & ~counted
        if not doubtful.any():
            return bias
        middle = coarser(1)
        late, early = Bias.between(fine, middle, 2.0), Bias.between(middle, coarse, 2.0)
        with np.errstate(all="ignore"):
            seen = Bias.between(fine, middle, np.clip(early.value / late.value, 2, ratio))
        return _where(doubtful & (late.lower > 0) & (abs(seen.value) > abs(bias.value)), seen, bias)

    def _run(self, claims: AbstractIntegrand, plan: Plan, budget: Budget) -> Estimate:
        estimate = self.run(plan, claims, budget=budget)
        self.evaluations += estimate.samples
        return estimate


def _where(chosen: Bool[Array, "*shape"], bias: Bias, other: Bias) -> Bias:
    return Bias(*(np.where(chosen, *pair) for pair in zip(bias, other, strict=True)))


def room_to_halve(claim: Claim) -> int:
    """How often the steps can be halved within `MAX_STEPS`."""
    return max(MAX_STEPS // len(claim.times), 1).bit_length() - 1


def affordable(budget: Budget, plan: Plan, first_dim: int, dim: int) -> Budget:
    """The budget on `dim` normals, for a search that began on `first_dim`."""
    return budget.capped(max(_MOST_WORK * budget.max_samples * first_dim // dim, plan.first_round))


def tolerance(estimate: Estimate, budget: Budget) -> Any:
    """How large the error bar may become by counting the bias in it."""
    if budget.has_tolerance:
        return budget.target(estimate)
    return max(budget.bias_rtol, NEGLIGIBLE) * abs(stop_gradient(estimate.value))


def _expected_stderr(pilot: Estimate, budget: Budget, samples: int) -> Float[Array, "*shape"]:
    """About the largest standard error that a full run, of `samples` at first, will end with."""
    stderr = np.asarray(pilot.stderr, np.float64)
    if not budget.has_tolerance:
        return stderr * (pilot.samples / samples) ** 0.5
    within_reach = np.maximum(stderr * pilot.samples / budget.max_samples, pilot.fixed_stderr)
    return np.minimum(stderr, np.maximum(budget.target(pilot), within_reach))
