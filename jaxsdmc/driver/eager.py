"""A run with concrete numbers: jobs on all devices, in rounds, until the budget says stop."""

from collections.abc import Iterator
from functools import cache
from itertools import islice

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, UInt32

from jaxsdmc.core.claim import has_open_steps
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import REPLICATES, Block, Plan
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.checkpoint import State
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.kernel import Sums, blocks_per_job, sum_blocks
from jaxsdmc.driver.progress import Progress
from jaxsdmc.driver.summary import summarise
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.random import Seed, fold
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.blas import one_blas_thread
from jaxsdmc.runtime.compiling import block_size, compiled
from jaxsdmc.runtime.dispatch import Dispatcher, batches
from jaxsdmc.runtime.fingerprints import Fingerprint, fingerprint
from jaxsdmc.tracing.hoisting import hoisted

Seeds = UInt32[np.ndarray, "replicates 2"]

_TINY = 16  # samples in a replicate
_SLOTS = 8  # runs of blocks in one job, since a call costs as much as a short run


@compiled
def job(
    plan: Plan, integrand: AbstractIntegrand, size: int, runs: UInt32[Array, "slots 7"]
) -> Float[Array, "slots 5 ..."]:
    """The sums of each run of blocks. They travel as one array, since each array has a cost."""

    def one_run(words: UInt32[Array, "7"]) -> Array:
        replicate, start, first, points, count = words[2:]
        block = Block(words[:2], replicate, start, first, points, size)
        return jnp.stack(sum_blocks(plan, integrand, block, count))

    body = hoisted(one_run, runs[0])
    sums = body.shapes
    empty = jnp.zeros((len(runs), *sums.shape), sums.dtype)
    used = jnp.count_nonzero(runs[:, -1])
    return lax.fori_loop(0, used, lambda i, sums: sums.at[i].set(body(runs[i])), empty)


def prepare_eagerly(
    plan: Plan, integrand: AbstractIntegrand, budget: Budget, execution: Execution
) -> None:
    with one_blas_thread():
        sampler, sampled = plan.resolve(integrand)
    size = _block_size(plan, sampled, budget.opening(plan, integrand.dim)[1])
    job.start(sampler, sampled, size, _packed([]), devices=execution.hosts.local)


def _block_size(plan: Plan, sampled: AbstractIntegrand, opening: int) -> int:
    """Runs share one size, and so one kernel, but for those that would fill little of a block."""
    usual = block_size(sampled.dim, plan._shortest_round // REPLICATES)
    return plan.batch(opening) or (_TINY if opening <= _TINY <= usual // 8 else usual)


def run_eagerly(
    plan: Plan, integrand: AbstractIntegrand, seed: Seed, budget: Budget, execution: Execution
) -> Estimate:
    hosts = execution.hosts
    replicates, opening = budget.opening(plan, integrand.dim)
    seeds = fold(seed, np.arange(replicates))
    with one_blas_thread():
        sampler, sampled = plan.resolve(integrand)

    @cache
    def problem() -> Fingerprint:
        return {
            "precision": str(float_dtype()),
            "platform": hosts.local[0].platform,
            "method": plan.name,
            **({"steps": "left out"} if has_open_steps(integrand.stated) else {}),
            **fingerprint("key", seed),
            **fingerprint("budget", budget),
            **fingerprint("integrand", integrand.stated),
            **fingerprint("plan", plan, exact=False),
            **fingerprint("first round", np.array([replicates, opening])),
        }

    hosts.agree(lambda: problem() | fingerprint("checkpoint", execution.filename is not None))
    checkpoint = execution.checkpoint
    saved = checkpoint.next_run() if checkpoint else None
    if checkpoint and saved and not checkpoint.resumes(saved, problem()):
        saved = None
    size = saved.block if saved else _block_size(plan, sampled, opening)
    probe = _packed([(*seeds[0], 0, 0, 0, opening, 1)])
    kernel = Dispatcher(job, (sampler, sampled, size), probe, hosts)
    state = State({}, size, np.zeros((replicates, *kernel.shapes[0][1:])), 0, 0, opening)
    if checkpoint:
        # Code has no fingerprint, be it a user's model or another release, but its output does.
        marks = problem() | fingerprint("the first block", kernel.here(probe)[0, :2], exact=False)
        state = saved if saved and checkpoint.resumes(saved, marks) else state
        state.problem = marks

    note = ""
    with Progress(execution.progress if hosts.rank == 0 else False) as bar:
        while True:
            for finished in _finish_round(kernel, seeds, state):
                bar.update(finished, state.stop * replicates, note)
                if checkpoint and finished == state.reached * replicates:
                    checkpoint.save(state)
            estimate = _estimate(plan, sampled, state, budget)
            note = str(estimate) if bar.wanted and estimate.value.ndim == 0 else ""
            stop = state.stop
            if budget.has_tolerance:  # one host decides, since another may round otherwise
                stop = hosts.each(budget.next_points(plan, estimate, stop, opening))[0]
            if stop == state.stop:
                return budget.judged(estimate)
            state.first, state.stop = state.stop, stop


def _finish_round(kernel: Dispatcher[np.ndarray], seeds: Seeds, state: State) -> Iterator[int]:
    """Add the rest of the round to the state. After each run of blocks, yield the samples so far.

    Neither the runs nor the order of their sums depend on the number of cores, devices or hosts.
    """
    if state.reached == state.stop:
        return
    size, replicates, points = state.block, len(seeds), state.stop - state.first
    starts = range(state.reached // size * size, state.stop, size * blocks_per_job(size, points))
    spans = [(start, min(start + starts.step, state.stop)) for start in starts]
    runs = (
        (*seed, i, start, state.first, points, -((start - end) // size))
        for start, end in spans
        for i, seed in enumerate(seeds)
    )
    # Runs that are much shorter than a job share one, so long as no core is left without.
    each = np.clip(min(starts.step // points, replicates // kernel.workers), 1, _SLOTS)
    jobs = kernel.map(map(_packed, batches(runs, each)))
    results = islice((sums for done in jobs for sums in done[:each]), len(spans) * replicates)
    for number, result in enumerate(results):
        span, replicate = divmod(number, replicates)
        with np.errstate(invalid="ignore"):
            state.sums[replicate] += result
        end = spans[span][1]
        finished = state.reached * replicates + (end - state.reached) * (replicate + 1)
        if replicate == replicates - 1:
            state.reached = end
        yield finished


def _packed(runs: list[tuple[int, ...]]) -> UInt32[np.ndarray, "slots 7"]:
    return np.array(runs + [(0,) * 7] * (_SLOTS - len(runs)), np.uint32)


def _estimate(plan: Plan, sampled: AbstractIntegrand, state: State, budget: Budget) -> Estimate:
    sums = Sums(*state.sums.swapaxes(0, 1))
    with np.errstate(all="ignore"):
        estimate = summarise(plan, sampled, sums, state.stop)
        if budget.has_tolerance:
            # Samples that cancel round by their own size, unless the plan made something of them.
            means = np.moveaxis(sums.values / state.stop, 0, -1)
            as_sampled = np.array_equal(estimate.replicates, means)
            typical = sums.magnitudes.mean(axis=0) / state.stop
            budget.refuse_rounding(estimate, typical if as_sampled else abs(estimate.value))
    return estimate
