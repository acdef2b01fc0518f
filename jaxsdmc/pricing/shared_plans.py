"""One plan for claims of one structure, and the pilot that shows which of them it serves."""

from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate, Status
from jaxsdmc.core.method import Plan
from jaxsdmc.core.pilot import few_pilot_points
from jaxsdmc.core.work import BLOCK, sample_work
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import run
from jaxsdmc.numerics.types import Array
from jaxsdmc.pricing.claim_array import (
    ArrayPlan,
    ClaimArray,
    SharedPlan,
    by_timeline,
    layouts,
    with_leaves,
)
from jaxsdmc.runtime.compiling import compiled

# Sharing compiles as much again as one claim does, and plans two or three alone. Twelve Asians on
# 12 dates gained nothing by it, and twelve Heston calls on 24 steps a factor of 3.
_FEWEST, _LEAST_NORMALS = 6, 512

_MOST_WORK = 1 / 2  # of sampling the claims apart, since a shared plan's errors are a little larger

_PILOT_SAMPLES = 2**10
_SEED: Any = np.array([0x6C697374, 0x73000000], np.uint32)  # fixed, as every pilot's is
_LOSS = 2.0  # in standard error: 2.7 deviations of a ratio of two errors from 16 replicates each
_MOST_PASSES = 3


def is_worth_sharing(claims: Collection[Claim]) -> bool:
    return len(claims) >= _FEWEST and sum(claim.dim for claim in claims) >= _LEAST_NORMALS


def share_plan(
    claims: dict[int, Claim], make_plan: Callable[[Claim], Plan], execution: Execution
) -> dict[int, Plan]:
    """A `SharedPlan` for each claim that the central claim's plan serves, and the plans that were
    made for the others on the way.

    Claims are planned alone, the most suspect first, and keep that plan if its pilot is much
    better. A search ends at the first that gains little, or at up to three in a row if some have
    gained. One search takes them by their pilot's error over their payoff's size. Where several of
    their numbers differ, as a basket's weights may, another takes them by distance from the centre.
    """
    distances, varying = _distances(claims)
    centre = min(claims, key=distances.__getitem__)
    plan = make_plan(claims[centre])
    if not (plan.shareable and _saves_work(plan, claims)):
        return {centre: plan}
    local = Execution(False, execution.hosts.local)
    pilot = partial(run, key=_SEED, budget=Budget(_PILOT_SAMPLES), execution=local)
    trials = _tried(plan, claims, pilot)
    alone: dict[int, Plan] = {}

    @cache
    def is_served(n: int) -> bool:
        its_own = plan if n == centre else make_plan(claims[n])
        if trials[n].stderr > _LOSS * pilot(its_own, claims[n]).stderr:
            alone[n] = its_own
        return n not in alone

    suspicions = [lambda n: trials[n].relative] + [distances.__getitem__] * (varying > 1)
    for suspicion in suspicions:
        passes = 0
        for n in sorted(trials, key=suspicion, reverse=True):
            passes = passes + (n != centre) if is_served(n) else 0
            if passes >= min(len(alone) + 1, _MOST_PASSES):
                break
    served = {n: trial.plan for n, trial in trials.items() if n not in alone}
    return {centre: plan} | alone | (served if len(served) >= _FEWEST else {})


def _saves_work(plan: Plan, claims: dict[int, Claim]) -> bool:
    """It does not where most of a sample's work is the payoff's, as in a search for its roots."""
    arrays = layouts(claims)
    together = sample_work(ArrayPlan(plan, {}, BLOCK), ClaimArray(claims, arrays[0]))
    return len(arrays) * together <= _MOST_WORK * len(claims) * sample_work(
        plan, claims[min(claims)]
    )


class _Trial(NamedTuple):
    """A claim's pilot on the shared plan."""

    plan: SharedPlan
    stderr: float
    relative: float  # to the payoff's mean and standard deviation together


def _tried(
    plan: Plan, claims: dict[int, Claim], pilot: Callable[..., Estimate]
) -> dict[int, _Trial]:
    """The claims whose pilot converged. The others may need importance sampling."""
    trials, timelines = {}, len(by_timeline(claims))
    for layout in layouts(claims):
        array = ClaimArray(claims, layout)
        own, deviations = _retuned(plan, array)
        template = SharedPlan(plan, tuple(own), timelines, pilot=_PILOT_SAMPLES)
        plans = {
            n: with_leaves(template, {i: leaf[place] for i, leaf in own.items()})
            for n, place in layout.places.items()
        }
        found = pilot(ArrayPlan.of(plans, layout, array.dim), array)
        with np.errstate(all="ignore"):
            relative = np.nan_to_num(found.stderr / (deviations + abs(found.value)))
        for n, place in layout.places.items():
            if found.status[place] == Status.CONVERGED:
                trials[n] = _Trial(plans[n], found.stderr[place], relative[place])
    return trials


def _distances(claims: dict[int, Claim]) -> tuple[dict[int, float], int]:
    """How far each claim's last time and numbers are from their medians, in standard deviations,
    and how many of the numbers vary."""
    numbers = np.array([_numbers(claim) for claim in claims.values()], np.float64)
    varying = (numbers != numbers[0]).any(axis=0)
    gaps = abs(numbers - np.median(numbers, axis=0))[:, varying] / numbers.std(axis=0)[varying]
    return dict(zip(claims, gaps.sum(axis=1).round(6), strict=True)), int(varying[1:].sum())


def _numbers(claim: Claim) -> Float[np.ndarray, " n"]:
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(claim.product))
    numbers = np.concatenate([claim.times[-1:], *map(np.ravel, leaves)])
    return np.where(np.isfinite(numbers), numbers, 0.0)


@compiled
def _retuned(
    plan: Plan, claims: ClaimArray
) -> tuple[dict[int, Float[Array, "rows columns ..."]], Float[Array, "rows columns"]]:
    """The plan's leaves that each claim refits, by position, and each payoff's deviation."""

    def one(claim: Claim, _: None) -> tuple[dict[int, Array], Float[Array, ""]]:
        pairs = zip(*map(jax.tree.leaves, (plan, plan.retuned(claim))), strict=True)
        payoffs = jax.vmap(claim)(jnp.asarray(few_pilot_points(claim.dim)))
        return {i: new for i, (old, new) in enumerate(pairs) if new is not old}, payoffs.std()

    return claims.mapped(one)
