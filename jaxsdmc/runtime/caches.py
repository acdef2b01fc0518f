"""Memoisation on the host, keyed by pytree structure or by object identity."""

import weakref
from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from threading import RLock
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend import backend
from jaxtyping import PyTree

from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.tracers import is_traced

T = TypeVar("T")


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
        leaves, structure = jax.tree.flatten(trees)
        kinds = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        lock, result = entry((structure, kinds, float_dtype()))
        with lock:
            if not result:
                result.append(fn(*trees))
        return result[0]

    return wrapper


def remembered(fn: Callable[[Any], T]) -> Callable[[Any], T]:
    """Memoise a function's concrete results by the argument's `id`, for as long as it lives.

    So the methods of one plan can each ask for the same pilot run, and it is computed once.
    """
    results: dict[tuple[int, np.dtype], T] = {}

    @wraps(fn)
    def wrapper(argument: Any) -> T:
        key = (id(argument), float_dtype())
        if key in results:
            return results[key]
        if not is_traced(result := fn(argument)):
            results[key] = result
            weakref.finalize(argument, results.pop, key, None)
        return result

    return wrapper
