"""Telling traced values from concrete ones.

Above `runtime`, only binding, the pipeline and the driver import this module. Other code computes
with `xp`, and branches with `certainly`, `possibly` and `otherwise` from `arrays`.
"""

from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from jaxsdmc.numerics.types import is_key

T = TypeVar("T")


def is_traced(*trees: PyTree) -> bool:
    return any(issubclass(kind, Tracer) for kind in set(map(type, jax.tree.leaves(trees))))


def on_host(tree: T) -> T:
    """Turn concrete JAX arrays and Python floats into NumPy arrays; leave all else."""

    def is_foreign(leaf: Any) -> bool:
        concrete = isinstance(leaf, float | jax.Array) and not isinstance(leaf, Tracer)
        return concrete and not is_key(leaf)

    if not any(map(is_foreign, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: np.asarray(leaf) if is_foreign(leaf) else leaf, tree)
