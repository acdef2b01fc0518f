"""The compiled loop: sums over blocks of one replicate, in memory that does not grow."""

from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, UInt32

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Block, Plan
from jaxsdmc.numerics.compiling import on_cpu
from jaxsdmc.numerics.programs import hoisted
from jaxsdmc.numerics.types import Array

_CPU_ELEMENTS = 2**14  # a few arrays of this many floats fit a core's second-level cache
_ACCELERATOR_ELEMENTS = 2**24


class Sums(NamedTuple):
    """All that is kept of the samples."""

    values: Float[Array, "..."]
    magnitudes: Float[Array, "..."]
    squares: Float[Array, "..."]  # of the differences within pairs
    fourths: Float[Array, "..."]


class SummingPlan(Plan):
    """A plan whose result exists for a run of blocks, as a gradient does, and not for a sample."""

    @abstractmethod
    def sums(
        self, integrand: AbstractIntegrand, block: Block, count: UInt32[Array, ""] | int
    ) -> Sums:
        """What `sum_blocks` returns."""


def block_size(dim: int) -> int:
    """A power of two. It sets the speed, and has no effect on the result beyond rounding."""
    if on_cpu():
        wanted = np.clip(_CPU_ELEMENTS // max(dim, 1), 32, 1024)
    else:
        wanted = np.clip(_ACCELERATOR_ELEMENTS // max(dim, 1), 256, 2**18)
    return 1 << (int(wanted).bit_length() - 1)


def sum_blocks(
    plan: Plan, integrand: AbstractIntegrand, block: Block, count: UInt32[Array, ""] | int
) -> Sums:
    """Sum `count` blocks, from `block` on. A static count makes it differentiable in reverse."""
    if isinstance(plan, SummingPlan):
        return plan.sums(integrand, block, count)

    def block_sums(start: UInt32[Array, ""]) -> Sums:
        moved = eqx.tree_at(lambda b: b.start, block, start)
        with jax.default_matmul_precision("highest"):
            values = plan.sample(integrand, moved)
        counts = (moved.positions < moved.points).reshape(-1, *[1] * (values.ndim - 1))
        values = jnp.where(counts, values, 0.0)
        gaps = (values[0::2] - values[1::2]) ** 2 if plan.paired else jnp.zeros_like(values[:1])
        return Sums(*jnp.stack([each.sum(axis=0) for each in (values, abs(values), gaps, gaps**2)]))

    # Reverse mode recomputes each block, and so stores none.
    body = hoisted(block_sums, block.start)
    body = jax.checkpoint(body, prevent_cse=False) if isinstance(count, int) else body

    def add_block(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Kahan's summation, so that 32-bit sums do not drift.
        total, lost = state
        term = jnp.stack(body(block.start + jnp.uint32(i) * np.uint32(block.size))) - lost
        grown = total + term
        return grown, (grown - total) - term

    shape = jax.eval_shape(body, block.start).values
    zeros = jnp.zeros((len(Sums._fields), *shape.shape), shape.dtype)
    first = 0 if isinstance(count, int) else np.uint32(0)
    return Sums(*lax.fori_loop(first, count, add_block, (zeros, zeros))[0])
