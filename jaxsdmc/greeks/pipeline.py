"""The pipeline for derivatives: from a problem and a method to its price and a selection."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache, partial

import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from jaxsdmc.core.checks import instance, refuse_derivatives
from jaxsdmc.core.claim import Claim, has_open_steps
from jaxsdmc.core.estimate import Estimate, rounding_error
from jaxsdmc.core.method import Method, Plan
from jaxsdmc.core.protocols import HasDatabase
from jaxsdmc.core.trees import parts
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.greeks.autodiff import Pathwise
from jaxsdmc.greeks.naming import name_greeks, named_entries, second_axes
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.greeks.policy_error import with_policy_error
from jaxsdmc.greeks.result import Greeks
from jaxsdmc.greeks.sampling import Sampling
from jaxsdmc.greeks.selection import EstimatorSelection
from jaxsdmc.greeks.targets import Targets, on_target
from jaxsdmc.methods.auto import Auto, candidates
from jaxsdmc.methods.derived import Derived
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.tracers import is_traced
from jaxsdmc.numerics.types import Array
from jaxsdmc.pricing.pipeline import evaluate, guess_plan, make_plan
from jaxsdmc.stepping.selection import SteppedPlan, tolerance

_NO_DERIVATIVE = (
    "greeks has no derivative of its own: take jax.hessian of price, or bump and repeat"
)
_TRIAL = 512  # samples that show whether a price is exact; fewer would compile a smaller block

Priced = tuple[Plan, Estimate]


def differentiate(
    given: ParameterisedClaim,
    method: Method,
    key: PRNGKeyArray,
    budget: Budget | Callable[[ParameterisedClaim], Budget],
    which: Collection[str],
    execution: Execution = Execution(),
    only: str | None = None,
    targets: Targets = Targets({}),
    priced: Priced | None = None,
) -> Greeks:
    """The price and its derivatives, with a list of them for `model` and for `product`.

    Args:
        budget: For the price. It may depend on the problem.
        only: The label of the single estimator to use.
        priced: The method's plan and the price, if the caller has run them on this key already.
    """
    problem, budget = stop_gradient(given), budget(given) if callable(budget) else budget
    targets.require_concrete(problem, method, key)
    start = partial(begin, problem, key=key, execution=execution, only=only)

    def greeks_of(selection: EstimatorSelection, price: Estimate, which: Collection[str]) -> Greeks:
        rtol = tolerance(price, budget) / xp.where(price.value == 0, np.inf, abs(price.value))
        name = partial(name_greeks, which=which, rtol=rtol, tols=targets.errors)

        def rerun(plan: Method, samples: int) -> Greeks:
            return name(*start(plan, budget=Budget(samples)))

        found = with_policy_error(name(selection, price), selection, name)
        for plan in parts(selection.plan, HasDatabase):
            wider = plan.with_database_variance(found, price.samples, rerun)
            found = replace(wider, price=price)  # whose error has that variance already
        return found

    def again(names: Collection[str], samples: int, halvings: int) -> Greeks:
        if not halvings:
            fresh = selection.anew(samples)
            return greeks_of(fresh, replace(price, samples=samples), names)
        finer = SteppedPlan(method, len(selection.problem.fixed.times) << halvings)  # type: ignore[arg-type]
        return greeks_of(*start(finer, budget=Budget(samples), which=names), names)

    selection, price = start(method, budget=budget, which=which, priced=priced)
    found = greeks_of(selection, price, which)
    found = on_target(found, targets, again, selection, isinstance(method, Plan))
    return refuse_derivatives(_NO_DERIVATIVE, found, given.leaves)


def begin(
    problem: ParameterisedClaim,
    method: Method,
    key: PRNGKeyArray,
    budget: Budget,
    execution: Execution = Execution(),
    only: str | None = None,
    which: Collection[str] | None = None,
    priced: Priced | None = None,
) -> tuple[EstimatorSelection, Estimate]:
    """Plan and price. Pilots choose the estimators only if there are Greeks to choose them for."""
    smoother = instance("method", method, Method, "sd.Plain()").for_derivatives()
    adaptive = which is not None and not is_traced(problem, method, key)

    def selection_on(plan: Plan, samples: int) -> EstimatorSelection:
        stepped = problem.stepped(plan.transform) if isinstance(plan, SteppedPlan) else problem
        plan = plan.inner if isinstance(plan, SteppedPlan) else plan
        replicates, points = Budget(samples).opening(plan, stepped.dim)
        if replicates < 2:
            raise ValueError(
                f"samples must be enough for two replicates, from which derivatives get their "
                f"error, but {points:,} make {replicates}"
            )
        return EstimatorSelection(
            stepped,
            plan,
            Sampling(key, replicates * points, execution),
            only=only,
            adaptive=adaptive and not parts(plan, HasDatabase),
            averaged=cache(partial(_averaged, method, plan, stepped.fixed, key)),
        )

    made, seconds = None, second_axes(problem, which or ())
    if adaptive and not (priced or budget.samples is None or has_open_steps(problem.fixed)):
        with execution.on_platform():
            if guess := guess_plan(smoother, problem.fixed, key):
                selection_on(guess, budget.samples).prepare(seconds)
            made = make_plan(smoother, problem.fixed, key)
            selection = selection_on(made, budget.samples)
            selection.prepare(seconds)
            if found := _priced_in_reverse(selection, which or ()):
                return found
    plan, price = priced or evaluate(problem.fixed, smoother, key, budget, execution, made)
    if not made:
        selection = selection_on(plan, price.samples)
        if adaptive:
            selection.prepare(seconds)
    return replace(selection, is_sampled=_is_sampled(price)), price


def _priced_in_reverse(
    selection: EstimatorSelection, which: Collection[str]
) -> tuple[EstimatorSelection, Estimate] | None:
    """The price from the forward pass of the first derivatives, if that samples the plan itself.

    A dither would tie together the pairs of samples that some plans take their error from.
    """
    problem, plan = selection.problem, selection.plan
    estimator = selection.leading(named_entries(problem, which))
    if type(estimator) is not Pathwise or estimator.inner is not selection.for_this_point(plan):
        return None
    if estimator.dither is None:
        return selection, estimator.price(problem, selection.run(estimator))
    if plan.paired:
        return None
    undithered = replace(estimator, dither=np.zeros_like(estimator.dither))
    trial = replace(selection.sampling.pilot, samples=min(_TRIAL, selection.sampling.samples))
    prices = trial.run(undithered, problem).replicates[problem.size]
    if not np.ptp(prices) > rounding_error(abs(prices).max()):  # a dither would spoil an exact one
        return None
    return selection, estimator.price(problem, selection.run(estimator))


def _is_sampled(price: Estimate) -> Bool[Array, ""]:
    return price.stderr > 2 * rounding_error(abs(price.value))


def _averaged(method: Method, plan: Plan, claim: Claim, key: PRNGKeyArray) -> Plan:
    """The plan that `price` would take first, which may average over discontinuities that the
    plan for derivatives samples."""
    if isinstance(method, Plan):
        return plan if isinstance(method.for_derivatives(), Plan) else method
    first = next(candidates(claim)) if type(method) is Auto else Derived()
    return plan if isinstance(first, Derived) else make_plan(first, claim, key)
