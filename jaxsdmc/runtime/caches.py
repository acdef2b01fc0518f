"""Memoisation on the host, keyed by pytree structure or by object identity."""

import gc
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial, wraps
from threading import RLock
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend import backend
from jaxtyping import PyTree

from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.tracers import is_traced
from jaxsdmc.runtime.disk_cache import Entry

T = TypeVar("T")

_RESULTS: dict[Hashable, Any] = {}  # of `remembered` functions


def structure_of(tree: PyTree) -> Hashable:
    """Everything about a pytree but the numbers in its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = [(x.shape, x.dtype) if type(x) is np.ndarray or eqx.is_array(x) else x for x in leaves]
    return structure, tuple(kinds), float_dtype()


def by_structure(fn: Callable[..., T]) -> Callable[..., T]:
    """Cache a function of pytrees that reads their structure, shapes and types, but no number.

    Its results are kept in memory, and in the persistent cache if that is on.
    """

    @wraps(fn)
    def through_disk(*trees: PyTree) -> T:
        if (entry := entry_for(fn, structure_of(trees))) is None:
            return fn(*trees)
        if not (found := entry.read()):
            found.append(fn(*trees))
            entry.write(found[0])
        return found[0]

    return in_memory(through_disk)


def entry_for(fn: Callable[..., Any], *key: Any) -> Entry | None:
    """The persistent cache's entry for a function, which must be known by its name alone."""
    name = f"{fn.__module__}.{fn.__qualname__}"
    return Entry.of(name, key) if name.startswith("jaxsdmc.") and "<" not in name else None


def in_memory(fn: Callable[..., T]) -> Callable[..., T]:
    """`by_structure`, for this process alone. `jax.clear_caches` empties it.

    Of several threads that ask for one structure, one works and the others wait for it.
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
                with _without_collections():
                    result.append(fn(*trees))
        return result[0]

    return wrapper


@contextmanager
def _without_collections() -> Iterator[None]:
    """Tracing makes objects by the million, and looking for cycles among them takes a tenth of it.

    Only the call that finds the collector on turns it on again, so calls may nest and overlap.
    """
    was_on = gc.isenabled()
    if was_on:
        gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def traced_once(fn: Callable[..., T]) -> Callable[..., T]:
    """A function of pytrees whose Python runs once for each structure, whoever traces it.

    Its equations are copied into the caller's program, so they can still be moved out of a loop.
    """

    @partial(jax.jit, static_argnums=1, inline=True)
    def flat(arrays: list[Any], rest: tuple[Any, tuple[Any, ...]]) -> T:
        structure, others = rest
        leaves = [
            other if array is None else array for array, other in zip(arrays, others, strict=True)
        ]
        return fn(*jax.tree.unflatten(structure, leaves))

    @wraps(fn)
    def wrapper(*trees: PyTree) -> T:
        leaves, structure = jax.tree.flatten(trees)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        return flat(arrays, (structure, tuple(None if eqx.is_array(x) else x for x in leaves)))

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
