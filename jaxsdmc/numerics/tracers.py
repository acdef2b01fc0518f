"""Telling traced values from concrete ones.

Above `runtime`, only binding, the pipeline and the driver import this module. Other code computes
with `xp`, and branches with `certainly`, `possibly` and `otherwise` from `arrays`.
"""

from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jax.tree_util import tree_flatten, tree_leaves, tree_unflatten
from jaxtyping import PyTree

from jaxsdmc.numerics.types import is_key

T = TypeVar("T")

_CONCRETE = frozenset({np.ndarray, np.float64, np.float32, np.bool_, np.int64, float, int, bool})


def is_traced(*trees: PyTree) -> bool:
    if _CONCRETE.issuperset(map(type, trees)):  # the host's own arithmetic asks at every step
        return False
    kinds = set(map(type, tree_leaves(trees))) - _CONCRETE
    return any(issubclass(kind, Tracer) for kind in kinds)


def on_host(tree: T) -> T:
    """Turn concrete JAX arrays and Python floats into NumPy arrays; leave all else."""
    leaves, structure = tree_flatten(tree)
    if not any(foreign := list(map(_is_foreign, leaves))):
        return tree
    pairs = zip(leaves, foreign, strict=True)
    return tree_unflatten(structure, [np.asarray(leaf) if moves else leaf for leaf, moves in pairs])


def _is_foreign(leaf: Any) -> bool:
    if type(leaf) is np.ndarray:
        return False
    return isinstance(leaf, float | jax.Array) and not (isinstance(leaf, Tracer) or is_key(leaf))
