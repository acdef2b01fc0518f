"""Problems that share a structure: planned together under `vmap`, then each given a short run."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from concurrent.futures import Executor, Future
from itertools import cycle, islice

import jax
import numpy as np
from jaxtyping import UInt32

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.method import Plan
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import run
from jaxsdmc.methods.preintegration.expansion import Expansion, expand
from jaxsdmc.methods.preintegration.pca import PreintegratedPCA
from jaxsdmc.numerics.random import Seed
from jaxsdmc.numerics.types import Array
from jaxsdmc.pricing.planning import make_plan
from jaxsdmc.runtime.caches import keep, structure_of
from jaxsdmc.runtime.compiling import briefly_compiled
from jaxsdmc.runtime.dispatch import batches

Bound = tuple[Claim, Seed]

_LANES = 8  # problems that are planned at once
_SHORT = 2**26  # normals: about a second's work, past which a tuned plan earns its cost
_DEFAULT_RTOL, _DEFAULT_NORMALS = 1e-5, 2**24
_WIDEST = 4.0  # standard deviation of the log price, past which a few samples carry the mean


def start_runs(
    problems: dict[int, Bound], budget: Budget, execution: Execution, pool: Executor
) -> dict[int, Future[Estimate | None]]:
    """A short run of each problem, in their order. Its result is `None` if it did not converge.

    Each goes through the driver by itself, since one trade may need a thousand times the samples
    of the next, and lanes of a `vmap` would all wait for it.
    """
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for number, (claim, _) in problems.items():
        groups[structure_of(claim)].append(number)
    planned: dict[int, tuple[Future[list[Plan]], int]] = {}
    for batch in (each for group in groups.values() for each in batches(group, _LANES)):
        plans = pool.submit(plan_together, [problems[number] for number in batch])
        planned |= {number: (plans, lane) for lane, number in enumerate(batch)}

    def sample(number: int) -> Estimate | None:
        plans, lane = planned[number]
        return _short_run(plans.result()[lane], *problems[number], budget, execution)

    return {number: pool.submit(sample, number) for number in problems}


def plan_together(problems: Sequence[Bound]) -> list[Plan]:
    """Spare lanes repeat a problem, so one program serves any count, and any neighbours alike."""
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *islice(cycle(problems), _LANES))
    leaves, structure = jax.tree.flatten(_plan_lanes(*stacked))
    plans = []
    for lane, (claim, _) in enumerate(problems):
        plan, expansion = jax.tree.unflatten(structure, [leaf[lane, ...] for leaf in leaves])
        keep(expand, claim, expansion)  # sampling needs it too, and would compile it again
        plans.append(plan)
    return plans


@briefly_compiled
@jax.vmap
def _plan_lanes(claim: Claim, seed: UInt32[Array, "2"]) -> tuple[Plan, Expansion]:
    return make_plan(PreintegratedPCA(), claim, seed), expand(claim)


def _short_run(
    plan: Plan, claim: Claim, seed: Seed, budget: Budget, execution: Execution
) -> Estimate | None:
    if np.linalg.norm(np.asarray(expand(claim).loadings)[:, -1]) > _WIDEST:
        return None
    normals = _SHORT if budget.has_tolerance else _DEFAULT_NORMALS
    rtol = budget.rtol if budget.has_tolerance else _DEFAULT_RTOL
    short = _Lenient(None, budget.tol, rtol, min(normals // claim.dim, budget.max_samples))
    estimate = run(plan, claim, seed, short, execution)
    return estimate if budget.judged(estimate).converged else None


class _Lenient(Budget):
    """It stops at its tolerance, but leaves it to the user's own budget to judge the result."""

    def judged(self, estimate: Estimate) -> Estimate:
        return estimate
