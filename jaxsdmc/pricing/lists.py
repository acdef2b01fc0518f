"""A list of products under one model: the pipeline, once for each set of claims that can share.

Claims of one structure share a plan and their normals. Each keeps the timeline that it has alone,
so given `steps` mean the same model, and claims on one timeline share the model's path too.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsdmc.core.claim import Claim, claims_of, has_open_steps
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.method import Method, Plan
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import run
from jaxsdmc.driver.summary import FEW_JUMPS
from jaxsdmc.pricing.claim_array import (
    ArrayPlan,
    ClaimArray,
    Layout,
    SharedPlan,
    layouts,
    single_rows,
)
from jaxsdmc.pricing.pipeline import can_share, evaluate, make_plan, plan_only
from jaxsdmc.pricing.shared_plans import is_worth_sharing, share_plan
from jaxsdmc.runtime.caches import structure_of
from jaxsdmc.stepping.refinement import halved
from jaxsdmc.stepping.selection import Runs, SteppedPlan, affordable, room_to_halve

# How far a counted bias may widen an error bar. Halving the steps at the default budget doubles it
# anyway. At 2, noise alone sent some of forty Heston calls to finer steps on one key in six.
_WIDENING = 2.5
_FEW_TIMELINES = 2  # past which a set with a bias to measure takes half of the default samples


class Entry(NamedTuple):
    """A claim of the list, its method, and that method's plan for it if one has been made."""

    claim: Claim
    method: Method
    plan: Plan | None = None


Entries = dict[int, Entry]
Results = dict[int, tuple[Plan, Estimate]]


def price_list(
    model: Model,
    pairs: Sequence[tuple[Product, Method]],
    key: PRNGKeyArray,
    budget: Budget,
    execution: Execution,
) -> list[Estimate]:
    with execution.on_platform():
        entries = _planned(_bound(model, pairs), key, execution)
        results = _evaluated(entries, key, budget, execution)
    return [results[n][1] for n in entries]


def plan_list(
    model: Model, pairs: Sequence[tuple[Product, Method]], key: PRNGKeyArray, budget: Budget
) -> list[Plan]:
    """The plans of `price_list`. It samples only if there are time steps to choose."""
    entries = _bound(model, pairs)
    wanting = {n: entry for n, entry in entries.items() if not isinstance(entry.method, Plan)}
    entries |= _planned(wanting, key, Execution())
    stepped = {n: e for n, e in entries.items() if e.plan is not None and has_open_steps(e.claim)}
    results = _evaluated(stepped, key, budget, Execution())
    return [
        results[n][0] if n in results else plan or plan_only(claim, method, key, budget)
        for n, (claim, method, plan) in entries.items()
    ]


def _bound(model: Model, pairs: Sequence[tuple[Product, Method]]) -> Entries:
    claims = claims_of(model, [product for product, _ in pairs])
    claims[0].model.check()
    return {n: Entry(claims[n], method) for n, (_, method) in enumerate(pairs)}


def _planned(entries: Entries, key: PRNGKeyArray, execution: Execution) -> Entries:
    """The entries, with a `SharedPlan` for those that are to be sampled together."""
    planned = dict(entries)
    families: dict[Hashable, dict[int, Claim]] = defaultdict(dict)
    for n, (claim, method, _) in entries.items():
        if not (claim.dim and can_share(claim, method, key)):
            continue
        claim.product.check()
        if isinstance(method, SteppedPlan) and isinstance(method.inner, SharedPlan):
            claim, method = cast(Claim, method.transform(claim)), method.inner
        if isinstance(method, SharedPlan):
            planned[n] = Entry(claim, method, method.plan(claim, key))
        elif not isinstance(method, Plan):
            families[id(method), structure_of(claim)][n] = claim
    for claims in families.values():
        if is_worth_sharing(claims.values()):
            planner = partial(make_plan, entries[min(claims)].method, key=key)
            plans = share_plan(claims, planner, execution)
            planned |= {n: entries[n]._replace(plan=plan) for n, plan in plans.items()}
    return planned


def _evaluated(
    entries: Entries, key: PRNGKeyArray, budget: Budget, execution: Execution
) -> Results:
    """The runs are in the order of the list, by which a checkpoint knows them."""
    arrays = {min(layout.places): layout for layout in _arrays(entries, budget)}
    results: Results = {}
    for n, (claim, method, plan) in entries.items():
        if n in arrays:
            members = {number: entries[number] for number in sorted(arrays[n].places)}
            results |= _together(members, arrays[n], key, budget, execution)
        elif n not in results:
            results[n] = evaluate(claim, method, key, budget, execution, plan)
    return results


def _arrays(entries: Entries, budget: Budget) -> list[Layout]:
    """What is sampled at once. At a tolerance that is one timeline, which stops when it is done."""
    groups: dict[Hashable, list[tuple[SharedPlan, dict[int, Claim]]]] = defaultdict(list)
    for n, (claim, _, plan) in entries.items():
        if isinstance(plan, SharedPlan) and not _may_miss_jumps(claim, plan, budget):
            alike = groups[structure_of((claim, plan))]
            claims = next((claims for first, claims in alike if plan.draws_as(first)), None)
            if claims is None:
                alike.append((plan, claims := {}))
            claims[n] = claim
    arranged = single_rows if budget.has_tolerance else layouts
    return [each for alike in groups.values() for _, claims in alike for each in arranged(claims)]


def _may_miss_jumps(claim: Claim, plan: Plan, budget: Budget) -> bool:
    """Whether the error bar may have to allow for jumps, which takes a pilot of the claim's own."""
    jumps, samples = claim.jumps(), math.prod(budget.opening(plan, claim.dim))
    return jumps is not None and bool(0 < jumps.chances.sum() * samples < FEW_JUMPS)


def _together(
    entries: Entries, layout: Layout, key: PRNGKeyArray, budget: Budget, execution: Execution
) -> Results:
    """`evaluate` for an array. Claims whose steps are too long make a new list, on finer ones."""
    plans = {n: cast(SharedPlan, entry.plan) for n, entry in entries.items()}
    claims = ClaimArray({n: entry.claim for n, entry in entries.items()}, layout)
    plan, first = ArrayPlan.of(plans, layout, claims.dim), claims.rows[0]
    sampler = partial(run, key=key, execution=execution)
    if not has_open_steps(first):
        found = layout.split(sampler(plan, claims, budget=budget))
        return {n: (plans[n], found[n]) for n in entries}

    given = any(isinstance(entry.method, Plan) for entry in entries.values())
    room, runs = 0 if given else room_to_halve(first), Runs(sampler, True, _WIDENING)
    is_long = plans[min(plans)].timelines > _FEW_TIMELINES
    spent_here = _halved_default(budget, plan, claims.dim) if is_long else budget
    attempt = runs.attempt(claims, plan, spent_here, may_stop_early=room > 0)
    halvings = np.minimum(attempt.halvings(budget), room)
    if budget.has_tolerance:
        halvings[:] = halvings.max()
    results: Results = {}
    if (estimate := attempt.estimate) is not None:
        others = runs.evaluations - estimate.samples
        found = layout.split(attempt.bias.attached_to(estimate, attempt.tolerance, others))
        results = {n: (SteppedPlan(plans[n], len(first.times)), found[n]) for n in entries}

    finer = {
        n: Entry(halved(entry.claim, int(count)), entry.method)
        for n, entry in entries.items()
        if (count := halvings[layout.places[n]])
    }
    if not finer:
        return results
    n, (claim, method, _) = next(iter(finer.items()))
    try:
        finer[n] = Entry(claim, method, make_plan(method, claim, key))
    except ValueError:  # the method is tied to these normals, by given directions
        kept = {n: Entry(entry.claim, plans[n], plans[n]) for n, entry in entries.items()}
        return results or _together(kept, layout, key, budget, execution)
    capped = affordable(budget, plan, first.dim, max(entry.claim.dim for entry in finer.values()))
    spent = runs.evaluations + plan.evaluations
    again = _evaluated(_planned(finer, key, execution), key, capped, execution)
    for n, (final, estimate) in again.items():
        results[n] = final, replace(estimate, evaluations=estimate.evaluations + spent)
    return results


def _halved_default(budget: Budget, plan: Plan, dim: int) -> Budget:
    """The default budget is an amount of work, and measuring bias triples that of each timeline."""
    if budget.samples is not None or budget.has_tolerance:
        return budget
    usual = math.prod(budget.opening(plan, dim))
    return replace(budget, max_samples=min(max(usual // 2, plan.first_round), budget.max_samples))
