"""One plan for claims of one structure, and the pilot that shows which of them it serves."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Plan
from jaxsdmc.core.pilot import few_pilot_points
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import run
from jaxsdmc.numerics.types import Array
from jaxsdmc.pricing.claim_array import ArrayPlan, ClaimArray, SharedPlan, layouts, with_leaves
from jaxsdmc.runtime.compiling import briefly_compiled

FEWEST = 4
"""Fewer claims gain nothing by sharing, since two of them are planned alone anyway."""

_PILOT_SAMPLES = 2**10
_KEY = np.array([0x6C697374, 0x73000000], np.uint32)  # the same for every call, as the pilot is
_LOSS = 2.0  # in standard error: 2.7 deviations of a ratio of two errors from 16 replicates each
_MOST_PASSES = 3


def share_plan(
    claims: dict[int, Claim], make_plan: Callable[[Claim], Plan], execution: Execution
) -> dict[int, Plan]:
    """A `SharedPlan` for each claim that the central claim's plan serves, and the plans that were
    made for the others on the way.

    A pilot ranks the claims by their standard error over their payoff's standard deviation. From
    the worst on, each is planned alone, and keeps that plan if it is much better. The search ends
    at the first that gains little, or after up to three in a row if some have gained.
    """
    centre = _central(claims)
    plan = make_plan(claims[centre])
    if not plan.shareable:
        return {centre: plan}
    local = Execution(False, execution.hosts.local)

    def pilot(plan: Plan, integrand: AbstractIntegrand) -> Estimate:
        return run(plan, integrand, _KEY, Budget(_PILOT_SAMPLES), local)

    shared: dict[int, SharedPlan] = {}
    errors, ranks, unreliable = {}, {}, []
    timelines = len({np.asarray(claim.times).tobytes() for claim in claims.values()})
    for layout in layouts(claims):
        array = ClaimArray(claims, layout)
        own, deviations = _retuned(plan, array)
        template = SharedPlan(plan, tuple(own), timelines, pilot=_PILOT_SAMPLES)
        for n, place in layout.places.items():
            shared[n] = with_leaves(template, {i: leaf[place] for i, leaf in own.items()})
        found = pilot(ArrayPlan.of(shared, layout, array.dim), array)
        with np.errstate(all="ignore"):
            relative = found.stderr / (deviations + abs(found.value))
        for n, place in layout.places.items():
            errors[n], ranks[n] = found.stderr[place], np.nan_to_num(relative[place])
            unreliable += [] if found.converged[place] else [n]

    alone, passes = {}, 0
    for n in sorted(claims.keys() - unreliable, key=ranks.__getitem__, reverse=True):
        its_own = plan if n == centre else make_plan(claims[n])
        if errors[n] > _LOSS * pilot(its_own, claims[n]).stderr:
            alone[n], passes = its_own, 0
        elif n != centre and (passes := passes + 1) >= min(len(alone) + 1, _MOST_PASSES):
            break
    served = {n: each for n, each in shared.items() if n not in alone and n not in unreliable}
    return alone | (served if len(served) >= FEWEST else {centre: plan})


def _central(claims: dict[int, Claim]) -> int:
    """The claim whose numbers and last time are nearest their medians, in standard deviations."""
    numbers = np.array([_numbers(claim) for claim in claims.values()], np.float64)
    spread = numbers.std(axis=0)
    distances = (abs(numbers - np.median(numbers, axis=0)) / np.where(spread, spread, 1)).sum(
        axis=1
    )
    return list(claims)[distances.round(6).argmin()]


def _numbers(claim: Claim) -> Float[np.ndarray, " n"]:
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(claim.product))
    return np.nan_to_num(np.concatenate([claim.times[-1:], *map(np.ravel, leaves)]), False, 0, 0, 0)


@briefly_compiled
def _retuned(
    plan: Plan, claims: ClaimArray
) -> tuple[dict[int, Float[Array, "rows columns ..."]], Float[Array, "rows columns"]]:
    """The plan's leaves that each claim refits, by position, and each payoff's deviation."""

    def one(claim: Claim, _: None) -> tuple[dict[int, Array], Float[Array, ""]]:
        pairs = zip(*map(jax.tree.leaves, (plan, plan.retuned(claim))), strict=True)
        payoffs = jax.vmap(claim)(jax.numpy.asarray(few_pilot_points(claim.dim)))
        return {i: new for i, (old, new) in enumerate(pairs) if new is not old}, payoffs.std()

    return claims.mapped(one)
