"""Finding and replacing the nodes of one type in a pytree."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree

T = TypeVar("T")


def changed(node: T, **fields: Any) -> T:
    """A copy of a module with other values in these fields. Nothing is converted or checked."""
    other = object.__new__(type(node))
    vars(other).update(vars(node), **fields)
    return other


def parts(tree: PyTree, kind: type) -> list[Any]:
    """The outermost nodes of a type."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def map_parts(fn: Callable[..., Any], kind: type, tree: PyTree, *others: PyTree) -> PyTree:
    """`jax.tree.map` over the outermost nodes of a type. The rest of `tree` is kept."""
    return jax.tree.map(
        lambda node, *rest: fn(node, *rest) if isinstance(node, kind) else node,
        tree,
        *others,
        is_leaf=lambda node: isinstance(node, kind),
    )
