"""Problems that share a structure: the pipeline under `vmap`, and then short runs."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Executor, Future
from itertools import cycle, islice
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.method import Plan
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import run
from jaxsdmc.methods.preintegration.expansion import Expansion, expand
from jaxsdmc.methods.preintegration.pca import PreintegratedPCA
from jaxsdmc.numerics.random import Seed
from jaxsdmc.pricing.pipeline import evaluate, make_plan
from jaxsdmc.runtime.caches import keep, structure_of
from jaxsdmc.runtime.compiling import briefly_compiled
from jaxsdmc.runtime.dispatch import batches

Bound = tuple[Claim, Seed]

_LANES = 8  # problems that are mapped at once
_FEWEST = 32  # samples: a pair in each replicate
_SHORT = 2**26  # normals: about a second's work, past which a tuned plan earns its cost
_DEFAULT_RTOL, _DEFAULT_NORMALS = 1e-5, 2**24
_WIDEST = 4.0  # standard deviation of the log price, past which a few samples carry the mean


def start_runs(
    problems: dict[int, Bound], budget: Budget, execution: Execution, pool: Executor
) -> dict[int, Callable[[], Estimate | None]]:
    """For each problem, a function that waits for its estimate: `None` if it did not converge.

    On one date a sample is exact, so the whole pipeline is mapped. On more only planning is: one
    trade may need a thousand times the samples of the next, and all the lanes would wait for it.
    """
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for number, (claim, _) in problems.items():
        groups[structure_of(claim)].append(number)
    lanes: dict[int, tuple[Future[list[Any]], int]] = {}
    for batch in (each for group in groups.values() for each in batches(group, _LANES)):
        stage = _priced if problems[batch[0]][0].dim == 1 else _planned
        results = pool.submit(_mapped, stage, [problems[number] for number in batch])
        lanes |= {number: (results, lane) for lane, number in enumerate(batch)}

    def finish(number: int) -> Estimate | None:
        (results, lane), (claim, seed) = lanes[number], problems[number]
        found = results.result()[lane]
        if not isinstance(found, Estimate):
            plan, expansion = found
            keep(expand, claim, expansion)  # sampling needs it too, and would compile it again
            found = _short_run(plan, claim, seed, budget, execution)
        return found if found and budget.judged(found).converged else None

    return {number: pool.submit(finish, number).result for number in problems}


def _mapped(stage: Callable[..., Any], problems: Sequence[Bound]) -> list[Any]:
    """Spare lanes repeat a problem, so one program serves any count, and any neighbours alike."""
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *islice(cycle(problems), _LANES))
    results = stage(*stacked)
    return [jax.tree.map(itemgetter(lane), results) for lane in range(len(problems))]


@briefly_compiled
@jax.vmap
def _priced(claim: Claim, seed: Seed) -> Estimate:
    return evaluate(claim, PreintegratedPCA(), seed, Budget(_FEWEST))[1]


@briefly_compiled
@jax.vmap
def _planned(claim: Claim, seed: Seed) -> tuple[Plan, Expansion]:
    return make_plan(PreintegratedPCA(), claim, seed), expand(claim)


def _short_run(
    plan: Plan, claim: Claim, seed: Seed, budget: Budget, execution: Execution
) -> Estimate | None:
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
