"""A short run on the calling thread, for when many problems keep the cores busy between them."""

import json
from collections.abc import Callable
from threading import Lock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree, UInt32

from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import SAMPLING, Block, Plan
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.kernel import Sums, sum_blocks
from jaxsdmc.driver.summary import summarise
from jaxsdmc.numerics.compiling import block_size, compiled
from jaxsdmc.numerics.fingerprints import fingerprint
from jaxsdmc.numerics.hosts import Hosts
from jaxsdmc.numerics.programs import by_structure
from jaxsdmc.numerics.random import Seed, fold
from jaxsdmc.numerics.types import Array

_LARGEST_BLOCK = 256  # a first round has no more samples in a replicate


@by_structure
def _compiling(plan: Plan, integrand: AbstractIntegrand) -> Lock:
    """Of the threads with problems of one shape, one compiles and the others wait for it."""
    return Lock()


@compiled
def _round(plan: Plan, integrand: AbstractIntegrand, jobs: UInt32[Array, "replicates 5"]) -> Array:
    """Every replicate in one call, since a call costs as much as a short replicate."""
    size = min(block_size(integrand.dim), _LARGEST_BLOCK)

    def replicate(words: UInt32[Array, "5"]) -> Array:
        number, first, stop = words[2:]
        start = first - first % size
        block = Block(words[:2], number, start, first, stop - first, size)
        return jnp.stack(sum_blocks(plan, integrand, block, (stop - start + size - 1) // size))

    return lax.map(replicate, jobs)


def run_short(plan: Plan, integrand: AbstractIntegrand, seed: Seed, budget: Budget) -> Estimate:
    """Sample in rounds until the budget says stop. The plan must transform nothing."""
    replicates, opening = budget.opening(plan, integrand.dim)
    jobs = np.zeros((replicates, 5), np.uint32)
    jobs[:, 2] = np.arange(replicates)
    jobs[:, :2] = fold(fold(seed, SAMPLING), jobs[:, 2])
    with _compiling(plan, integrand):
        executable, (*arrays, _) = _round.bind(plan, integrand, jobs)

    sums = np.zeros(executable.out_info.shape)
    done, points = 0, opening
    while points > done:
        jobs[:, 3:] = done, points
        sums += np.asarray(executable(*arrays, jobs))
        with np.errstate(all="ignore"):
            estimate = summarise(plan, integrand, Sums(*sums.swapaxes(0, 1)), points)
        done, points = points, budget.next_points(plan, estimate, points, opening)
    return estimate


def from_host(
    hosts: Hosts, rank: int, problem: PyTree, result: Callable[[], Estimate | None]
) -> Estimate | None:
    """The result of a short run that only one of the hosts made, on all of them."""
    if len(hosts) == 1:
        return result()

    def encoded() -> bytes:
        estimate = jax.tree.map(np.ndarray.tolist, jax.tree.map(np.asarray, result()))
        return json.dumps(estimate and vars(estimate)).encode()

    hosts.agree(lambda: fingerprint("problem", problem))
    if (fields := json.loads(hosts.from_one(encoded, rank))) is None:
        return None
    for name in fields.keys() - {"samples", "evaluations", "method"}:
        fields[name] = np.asarray(fields[name])
    return Estimate(**fields)
