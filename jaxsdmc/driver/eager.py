"""A run with concrete numbers: replicates on all cores, in rounds, until the budget says stop."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import numpy as np
from jaxtyping import UInt32

from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import REPLICATES, Block, Plan
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.kernel import Sums, block_size, sum_blocks
from jaxsdmc.driver.progress import Progress
from jaxsdmc.driver.summary import summarise
from jaxsdmc.numerics.compiling import compiled
from jaxsdmc.numerics.random import Seed, fold
from jaxsdmc.numerics.types import Array

_BLOCKS_PER_JOB = 256  # a fraction of a second, so that progress shows and Ctrl-C is heard


@compiled
def _job(plan: Plan, integrand: AbstractIntegrand, size: int, words: UInt32[Array, "7"]) -> Array:
    """One call's arguments travel as one array, and its sums as another, since each has a cost."""
    replicate, start, first, points, count = words[2:]
    block = Block(words[:2], replicate, start, first, points, size)
    return jax.numpy.stack(sum_blocks(plan, integrand, block, count))


def run_eagerly(
    plan: Plan, integrand: AbstractIntegrand, seed: Seed, budget: Budget, progress: bool | None
) -> Estimate:
    replicates, opening = budget.opening(plan, integrand.dim)
    seeds = fold(seed, np.arange(replicates))
    sampler, integrand = plan.resolve(integrand)
    size = plan.batch(opening) or block_size(integrand.dim)
    executable, arrays = _job.bind(sampler, integrand, size, np.zeros(7, np.uint32))
    shared = jax.device_put(arrays[:-1])

    def work(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return words, np.asarray(executable(*shared, words), np.float64)

    sums = np.zeros((replicates, *executable.out_info.shape))
    done, points, note = 0, opening, ""
    with Progress(progress) as bar:
        while points > done:
            finished = done * replicates
            for words, result in _in_order(work, _jobs(seeds, done, points, size)):
                sums[words[2]] += result
                finished = min(finished + int(words[-1]) * size, points * replicates)
                bar.update(finished, points * replicates, note)
            with np.errstate(all="ignore"):
                estimate = summarise(plan, integrand, Sums(*sums.swapaxes(0, 1)), points)
                budget.refuse_rounding(estimate, abs(estimate.value))
            note = str(estimate) if estimate.value.ndim == 0 else ""
            done, points = points, budget.next_points(plan, estimate, points, opening)

    return budget.judged(estimate)


def _jobs(seeds: Any, first: int, stop: int, size: int) -> Iterator[np.ndarray]:
    """One round, cut in a way that does not depend on the number of cores."""
    blocks = range(first // size, -(-stop // size))
    count = min(_BLOCKS_PER_JOB, max(2**18 // size, 1))
    for offset in range(0, len(blocks), count):
        some = blocks[offset : offset + count]
        for replicate, seed in enumerate(seeds):
            words = [*seed, replicate, some.start * size, first, stop - first, len(some)]
            yield np.array(words, np.uint32)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(cores: int, process: int) -> ThreadPoolExecutor:
    """Kept between runs, since starting threads costs as much as a short run. One for each fork."""
    return ThreadPoolExecutor(cores, thread_name_prefix="jaxsdmc")


def _in_order(work: Callable[[Any], Any], jobs: Iterable[Any]) -> Iterator[Any]:
    """`map` on all cores. XLA spreads only large operations, and a block is small on purpose."""
    cores = _cores()
    pool = _pool(cores, os.getpid())
    pending: deque[Future[Any]] = deque()
    try:
        for job in jobs:
            pending.append(pool.submit(work, job))
            if len(pending) >= REPLICATES + cores:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
