"""The compiled loop: sums over blocks of one replicate, in memory that does not grow."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, UInt32

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Block, Plan
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import on_cpu, precisely
from jaxsdmc.tracing.hoisting import hoisted

T = TypeVar("T")

_BLOCKS_PER_JOB = 256
_JOBS_PER_REPLICATE = 256
_LONGEST_JOB = 16  # usual ones


class Sums(NamedTuple):
    """All that is kept of the samples."""

    values: Float[Array, "..."]
    magnitudes: Float[Array, "..."]
    squares: Float[Array, "..."]  # of the differences within pairs
    fourths: Float[Array, "..."]
    moments: Float[Array, "..."]  # the squares of the values themselves


class SummingPlan(Plan):
    """A plan whose result exists for a run of blocks, as a gradient does, and not for a sample."""

    @abstractmethod
    def sums(
        self, integrand: AbstractIntegrand, block: Block, count: UInt32[Array, ""] | int
    ) -> Sums:
        """What `sum_blocks` returns."""


def blocks_per_job(size: int, points: int) -> int:
    """A fraction of a second's work, so that progress shows and Ctrl-C is heard.

    A round of very many `points` gets longer jobs, since every host adds up every job's sums.
    """
    usual = np.clip((2**18 if on_cpu() else 2**24) // size, 1, _BLOCKS_PER_JOB)
    return int(np.clip(points // (size * _JOBS_PER_REPLICATE), usual, _LONGEST_JOB * usual))


@precisely
def sum_blocks(
    plan: Plan, integrand: AbstractIntegrand, block: Block, count: UInt32[Array, ""] | int
) -> Sums:
    """Sum `count` blocks, from `block` on. A static count makes it differentiable in reverse."""
    if isinstance(plan, SummingPlan):
        return plan.sums(integrand, block, count)
    return accumulate(partial(block_sums, plan, integrand), block, count)


def block_sums(plan: Plan, integrand: AbstractIntegrand, block: Block) -> Sums:
    """The sums over those of one block's samples that belong to the round."""
    values = plan.sample(integrand, block)
    counts = (block.positions < block.points).reshape(-1, *[1] * (values.ndim - 1))
    values = jnp.where(counts, values, 0.0)
    gaps = (values[:-1:2] - values[1::2]) ** 2
    return Sums(*(each.sum(axis=0) for each in (values, abs(values), gaps, gaps**2, values**2)))


def accumulate(term: Callable[[Block], T], block: Block, count: UInt32[Array, ""] | int) -> T:
    """The sum of `term`, a pytree of floats, over `count` blocks from `block` on."""
    staged = hoisted(lambda start: term(eqx.tree_at(lambda b: b.start, block, start)), block.start)
    zeros, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, staged.shapes))
    # Reverse mode recomputes each block, and so stores none.
    body = jax.checkpoint(staged, prevent_cse=False) if isinstance(count, int) else staged

    def add_block(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Kahan's summation, so that 32-bit sums do not drift.
        total, lost = state
        addend = ravel_pytree(body(block.start + jnp.uint32(i) * np.uint32(block.size)))[0] - lost
        grown = total + addend
        return grown, (grown - total) - addend

    first = 0 if isinstance(count, int) else np.uint32(0)
    return unravel(lax.fori_loop(first, count, add_block, (zeros, zeros))[0])
