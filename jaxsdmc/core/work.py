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
    return _counted(*jax.tree.map(_static_if_count, plan.resolve(integrand)))


def _static_if_count(leaf: Any) -> Any:
    """A loop's count is part of its work, though not of its compiled code."""
    is_count = isinstance(leaf, np.ndarray) and leaf.dtype.kind == "i" and not leaf.ndim
    return int(leaf) if is_count else leaf


@by_structure
def _counted(sampler: Plan, sampled: AbstractIntegrand) -> float:
    block = replace(probe_block(), size=BLOCK)
    program, _ = trace_off_mesh(
        lambda start: sampler.sample(sampled, replace(block, start=start)), block.start
    )
    return work(program) / BLOCK
