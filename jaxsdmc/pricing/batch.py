"""Problems that share a structure: the pipeline under `vmap`, and then short runs."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import cycle, islice
from operator import itemgetter
from threading import Lock
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.checks import require_concrete
from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.method import Plan
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.core.protocols import HasSpot
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import run
from jaxsdmc.methods.preintegration.expansion import Expansion, expand
from jaxsdmc.methods.preintegration.pca import PreintegratedPCA, PreintegratedPCAPlan
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.random import Seed, seed_of
from jaxsdmc.pricing.pipeline import evaluate, make_plan
from jaxsdmc.pricing.stream import Problem, Runs
from jaxsdmc.products.barrier import Barrier, is_knocked_out
from jaxsdmc.products.padding import batchable
from jaxsdmc.runtime.caches import keep, structure_of
from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.runtime.dispatch import batches

T = TypeVar("T")

Bound = tuple[Claim, Seed]
Pad = Callable[[Model, Product], Product]

_SHORT = 2**26  # normals: about a second's work, past which a tuned plan earns its cost
_USUAL_NORMALS = 64  # a stepped model's are not known before it has run
_LANES = 8  # problems that are mapped at once
_FEWEST = 32  # samples: a pair in each replicate
_DEFAULT_RTOL, _DEFAULT_NORMALS = 1e-5, 2**24
_WIDEST = 4.0  # standard deviation of the log price, past which a few samples carry the mean


def batched_runs(
    problems: dict[int, Problem],
    exact: Callable[[Claim, Seed], T],
    sampled: Callable[[Plan, Claim, Seed], T | None],
    settles: Callable[[T], bool],
) -> list[Runs[T]]:
    """The short runs for those of the problems that a batch can take.

    On one date a sample is exact, so all the work is mapped: `exact` takes stacked claims. On more
    only planning is, and `sampled` does the rest for each. One trade may need a thousand times the
    samples of the next, and all the lanes would wait for it.
    """
    bound = {number: each for number, problem in problems.items() if (each := _bind(*problem))}

    def finish(number: int, results: Callable[[], list[Any]], lane: int) -> T | None:
        (claim, seed), found = bound[number], results()[lane]
        if claim.dim > 1:
            plan, expansion = found
            keep(expand, claim, expansion)  # sampling needs it too, and would compile it again
            found = sampled(plan.fixed_at(claim), claim, seed)
        return found if found is not None and settles(found) else None

    def runs_of(group: list[int]) -> Runs[T]:
        stage = exact if bound[group[0]][0].dim == 1 else _planned
        runs: Runs[T] = {}
        for batch in batches(group, _LANES):
            results = _once(partial(_mapped, stage, [bound[number] for number in batch]))
            runs |= {n: partial(finish, n, results, lane) for lane, n in enumerate(batch)}
        return runs

    return list(map(runs_of, _grouped({number: claim for number, (claim, _) in bound.items()})))


def with_the_rest(
    batched: list[Runs[T]],
    problems: dict[int, Problem],
    budget: Budget,
    pad: Pad,
    attempt: Callable[[Problem, Budget], T | None],
) -> list[Runs[T]]:
    """The batched runs, and an `attempt` at each other problem, so that all compile side by side.

    `pad` gives the product that an attempt will price. A thread cannot be interrupted, so it gets a
    short budget. A bad problem is left to raise in its turn.
    """
    claims = {}
    for number in sorted(set(problems).difference(*batched)):
        model, product, _ = problems[number]
        with suppress(ValueError):
            require_concrete("", problems[number])
            claims[number] = Claim(model, pad(model, product))

    def briefly(number: int) -> T | None:
        most = _SHORT // max(claims[number].dim, _USUAL_NORMALS)
        with suppress(ValueError):
            return attempt(problems[number], budget.capped(most))
        return None

    others: list[Runs[T]] = [{n: partial(briefly, n) for n in group} for group in _grouped(claims)]
    return others + batched  # what takes longest to compile starts first


def _grouped(claims: dict[int, Claim]) -> list[list[int]]:
    """The numbers of the claims of each structure."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for number, claim in claims.items():
        groups[structure_of(claim)].append(number)
    return list(groups.values())


def _once(compute: Callable[[], T]) -> Callable[[], T]:
    """The first thread that asks for the result works it out, and the others wait for it."""
    lock, cached = Lock(), cache(compute)

    def result() -> T:
        with lock:
            return cached()

    return result


def _bind(model: Model, product: Product, key: PRNGKeyArray) -> Bound | None:
    """The problem in a shape that a batch can take. A bad one is left to raise in its turn."""
    with suppress(ValueError):
        require_concrete("", model, product, key)
        common = batchable(model, product)
        if common is not None and rebate_due(model, product) is None:
            claim = Claim(model, common)
            if PreintegratedPCA.suits(claim) and model.check():
                return claim, seed_of(key)
    return None


def rebate_due(model: Model, product: Product) -> Float[np.ndarray, ""] | None:
    """The exact value of a knock-out whose spot is already a hit."""
    if not (type(product) is Barrier and isinstance(model, HasSpot)):
        return None
    if not is_knocked_out(product, model.spot):
        return None
    model.check(), product.check()
    return np.asarray(product.rebate or 0.0, float_dtype())


def _mapped(stage: Callable[..., Any], problems: Sequence[Bound]) -> list[Any]:
    """Spare lanes repeat a problem, so one program serves any count, and any neighbours alike."""
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *islice(cycle(problems), _LANES))
    results = stage(*stacked)
    return [jax.tree.map(itemgetter(lane), results) for lane in range(len(problems))]


def on_one_date(claim: Claim, seed: Seed) -> tuple[Plan, Estimate]:
    plan = make_plan(PreintegratedPCA(), claim, seed)
    assert isinstance(plan, PreintegratedPCAPlan)
    return plan.fixed_at(claim), evaluate(claim, plan, seed, Budget(_FEWEST))[1]


@compiled
@jax.vmap
def _planned(claim: Claim, seed: Seed) -> tuple[Plan, Expansion]:
    return make_plan(PreintegratedPCA(), claim, seed), expand(claim)


def short_run(
    plan: Plan, claim: Claim, seed: Seed, budget: Budget, execution: Execution
) -> Estimate | None:
    """At most about a second's sampling, or `None` if a few samples would carry the mean."""
    if np.linalg.norm(np.asarray(expand(claim).loadings)[:, -1]) > _WIDEST:
        return None
    normals = _SHORT if budget.has_tolerance else _DEFAULT_NORMALS
    rtol = budget.rtol if budget.has_tolerance else _DEFAULT_RTOL
    short = _Lenient(None, budget.tol, rtol, min(normals // claim.dim, budget.max_samples))
    return run(plan, claim, seed, short, execution)


class _Lenient(Budget):
    """It stops at its tolerance, but leaves it to the user's own budget to judge the result."""

    def judged(self, estimate: Estimate) -> Estimate:
        return estimate
