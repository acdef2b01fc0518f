"""A run under `jit`, `vmap` or `grad`: one round, as part of the caller's program."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, PyTree, UInt32

from jaxsdmc.core.estimate import Estimate, Status
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Block, Plan, probe_block
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.kernel import Sums, sum_blocks
from jaxsdmc.driver.summary import summarise
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.derivatives import refuse_past
from jaxsdmc.numerics.random import Seed, fold
from jaxsdmc.numerics.tracers import is_traced
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.runtime.compiling import block_size, precisely, replicated, sharded
from jaxsdmc.runtime.meshes import auto_sharded
from jaxsdmc.tracing.smoothness import Dependence, dependence

_REMEDY = (
    "Use sd.greeks, or a method that integrates it out, such as sd.Preintegrated(). If your own "
    "code only seems so, as a quotient may, put it inside `with sd.smooth():`."
)


@auto_sharded
def run_traced(
    plan: Plan,
    integrand: AbstractIntegrand,
    seed: Seed,
    budget: Budget,
    execution: Execution,
    valid: Bool[Array, ""],
) -> Estimate:
    if budget.has_tolerance:
        raise ValueError(
            "tol and rtol need concrete numbers, since the sample count sets a shape: under jit, "
            "vmap or grad give samples instead"
        )
    if execution.filename is not None:
        raise ValueError(
            "checkpoint needs concrete numbers, since a compiled program cannot write a file: "
            "leave it out under jit, vmap or grad"
        )
    replicates, points = budget.opening(plan, integrand.dim)
    sampler, sampled = _resolve(plan, integrand)
    seeds = fold(seed, np.arange(replicates))
    sums = _sum_replicates(sampler, sampled, seeds, points, execution.devices)
    factor = _guard(plan, integrand) * jnp.where(valid, 1.0, jnp.nan)
    estimate = _summarise(plan, stop_gradient(sampled), jax.tree.map(factor.__mul__, sums), points)
    status = jnp.where(valid, estimate.status, Status.INVALID.value)
    return eqx.tree_at(lambda e: e.status, estimate, status)


_resolve = eqx.filter_jit(precisely(lambda plan, integrand: plan.resolve(integrand)))
_summarise = eqx.filter_jit(precisely(summarise))


@eqx.filter_jit
def _sum_replicates(
    plan: Plan,
    integrand: AbstractIntegrand,
    seeds: Array,
    points: int,
    devices: tuple[jax.Device, ...] | None,
) -> Sums:
    """Each replicate is cut into the fewest pieces that give all devices the same number."""
    size = plan.batch(points) or min(block_size(integrand.dim), 1 << (points - 1).bit_length())
    width = len(devices) if devices else 1
    pieces = width // math.gcd(width, len(seeds))
    count = math.ceil(points / (size * pieces))
    arrays, rest = eqx.partition((plan, integrand), eqx.is_array)

    def sum_pieces(arrays: PyTree, seeds: Array, numbers: UInt32[Array, " pieces"]) -> Sums:
        def one(number: UInt32[Array, ""]) -> Sums:
            replicate, piece = jnp.divmod(number, np.uint32(pieces))
            start = piece * np.uint32(count * size)
            block = Block(
                seeds[replicate], replicate, start, jnp.uint32(0), jnp.uint32(points), size
            )
            return sum_blocks(*eqx.combine(arrays, rest), block, count)

        return lax.map(one, numbers)

    numbers = jnp.arange(len(seeds) * pieces, dtype=np.uint32)
    if devices:
        sums = replicated(sharded(sum_pieces, devices)(arrays, seeds, numbers), devices)
    else:
        sums = sum_pieces(arrays, seeds, numbers)
    return jax.tree.map(lambda x: x.reshape(len(seeds), pieces, *x.shape[1:]).sum(axis=1), sums)


@by_structure
def sample_dependence(plan: Plan, integrand: AbstractIntegrand) -> Dependence:
    """Which of the integrand's arrays move a kink or a discontinuity of what the plan samples."""
    return dependence(
        lambda both, block: both[1].sample(both[0], block), (integrand, plan), probe_block()
    )


def _guard(plan: Plan, integrand: AbstractIntegrand) -> Float[Array, ""]:
    """1, unless it is differentiated through a discontinuity, or twice through a kink."""
    found = sample_dependence(plan, integrand)
    leaves = [(p, x) for p, x in jax.tree.leaves_with_path(integrand) if eqx.is_array(x)]
    traced = [(i, p, x) for i, (p, x) in enumerate(leaves) if is_traced(x)]

    factor = refuse_past(
        1,
        [x for i, _, x in traced if found.kinks >> i & 1],
        f"what {plan.name} samples has a kink, so its second derivative would be wrong. {_REMEDY}",
    )
    for i, path, leaf in traced:
        if found.discontinuities >> i & 1:
            name = jax.tree_util.keystr(path).lstrip(".")
            message = f"{name} moves a jump in what {plan.name} samples, so its derivative would be"
            factor *= refuse_past(0, [leaf], f"{message} wrong. {_REMEDY}")
    return factor
