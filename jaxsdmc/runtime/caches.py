"""Memoisation on the host, keyed by pytree structure or by object identity."""

import weakref
from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from threading import RLock
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend import backend
from jaxtyping import PyTree

from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.tracers import is_traced

T = TypeVar("T")

_RESULTS: dict[Hashable, Any] = {}  # of `remembered` functions


def structure_of(tree: PyTree) -> Hashable:
    """Everything about a pytree but the numbers in its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    return structure, kinds, float_dtype()


def by_structure(fn: Callable[..., T]) -> Callable[..., T]:
    """Cache a function of pytrees that reads their structure, shapes and types, but no number.

    Of several threads that ask for one structure, one works and the others wait for it.
    `jax.clear_caches` empties the cache.
    """

    @lru_cache(maxsize=512)
    def entry(key: Hashable) -> tuple[RLock, list[T]]:
        return RLock(), []

    backend.register_backend_cache(entry, fn.__qualname__)

    @wraps(fn)
    def wrapper(*trees: PyTree) -> T:
        lock, result = entry(structure_of(trees))
        with lock:
            if not result:
                result.append(fn(*trees))
        return result[0]

    return wrapper


def remembered(fn: Callable[[Any], T]) -> Callable[[Any], T]:
    """Memoise a function's concrete results by the argument's `id`, for as long as it lives.

    So the methods of one plan can each ask for the same pilot run, and it is computed once.
    """

    @wraps(fn)
    def wrapper(argument: Any) -> T:
        if (key := (wrapper, id(argument), float_dtype())) in _RESULTS:
            return _RESULTS[key]
        if not is_traced(result := fn(argument)):
            keep(wrapper, argument, result)
        return result

    return wrapper


def keep(fn: Callable[[Any], T], argument: Any, result: T) -> None:
    """Give a `remembered` function a result that was worked out elsewhere."""
    key = (fn, id(argument), float_dtype())
    _RESULTS[key] = result
    weakref.finalize(argument, _RESULTS.pop, key, None)
