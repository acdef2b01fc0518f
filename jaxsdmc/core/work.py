"""The work in one sample of a plan, counted from its program."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Plan, probe_block
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.runtime.meshes import trace_off_mesh
from jaxsdmc.tracing.work import work

BLOCK = 64
"""The samples over which work is counted, and what a block does once is shared."""


def sample_work(plan: Plan, integrand: AbstractIntegrand) -> float:
    """In additions. It depends on the structure and on counts, but on no other number."""
    resolved = plan.resolve(integrand)
    return _counted(*resolved, [int(leaf) for leaf in jax.tree.leaves(resolved) if _is_count(leaf)])


def _is_count(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind == "i" and not leaf.ndim


@by_structure
def _counted(sampler: Plan, sampled: AbstractIntegrand, counts: list[int]) -> float:
    """The counts are in the cache's key, since one may be the length of a loop."""
    block = replace(probe_block(), size=BLOCK)
    program, _ = trace_off_mesh(
        lambda start: sampler.sample(sampled, replace(block, start=start)), block.start
    )
    return work(program) / BLOCK
