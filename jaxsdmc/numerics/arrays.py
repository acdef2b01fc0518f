"""Small array tools that work on the host and under a transformation alike."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, Shaped, UInt32

from jaxsdmc.numerics.tracers import is_traced
from jaxsdmc.numerics.types import Array

T = TypeVar("T")

_RUN = 8  # running sums work on runs of this many steps


def stop_gradient(tree: T) -> T:
    """`tree` with no derivative."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def float_dtype() -> np.dtype:
    """The working precision, which follows `jax_enable_x64`."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def constant(table: Any) -> Float[Array, "..."]:
    """A long-lived NumPy table, in the working precision.

    JAX remembers how it converted an array, and would reuse that after the precision has changed.
    """
    return jnp.asarray(np.array(table, float_dtype()))


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` at full precision, which accelerators do not use unless asked."""
    if is_traced(a, b):
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return np.asarray(a) @ np.asarray(b)


def look_up(table: Shaped[Array, " entries"], index: Int[Array, " n"]) -> Shaped[Array, " n"]:
    """`table[index]`, without the checks that an index known to be in range does not need."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def certainly(condition: Bool[Array, ""]) -> bool:
    """True if the condition is concrete and true."""
    return not is_traced(condition) and bool(condition)


def possibly(condition: Bool[Array, ""]) -> bool:
    """True unless the condition is concrete and false."""
    return is_traced(condition) or bool(condition)


def otherwise(usable: Bool[Array, ""], value: T, fallback: Callable[[], T]) -> T:
    """`value` if `usable`, else `fallback()`, which is not called if `usable` is certainly true."""
    if not is_traced(usable):
        return value if usable else fallback()
    return jax.tree.map(lambda a, b: jnp.where(usable, a, b), value, fallback())


def fori_loop(count: Int[Array, ""] | int, body: Callable[..., T], state: T, reads: Any = ()) -> T:
    """`lax.fori_loop` from 0. It runs in Python, and so compiles nothing, unless `count` or what
    `body` `reads` is traced."""
    if is_traced(count, reads):
        return lax.fori_loop(0, count, body, state)
    for i in range(count):
        state = body(i, state)
    return state


def sequential_map(fn: Callable[[Any], T], rows: Shaped[Array, "n ..."], closure: Any) -> T:
    """`lax.map`, or a Python loop if the rows and what `fn` closes over are all concrete."""
    if is_traced(rows, closure):
        return lax.map(fn, rows)
    return jax.tree.map(lambda *results: np.stack(results), *map(fn, rows))


def safe_sqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root of the positive part, with derivative 0 rather than NaN at 0."""
    zero = x <= 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, x)))


def running_sum(x: Float[Array, "steps *rest"]) -> Float[Array, "steps *rest"]:
    """`cumsum` over the first axis, as small matrix products, which XLA runs faster."""
    steps = len(x)
    if steps <= 2 * _RUN:
        return x if steps <= 1 else _times_triangle(x, axis=0)
    runs = -(-steps // _RUN)
    padding = [(0, runs * _RUN - steps)] + [(0, 0)] * (x.ndim - 1)
    within = _times_triangle(jnp.pad(x, padding).reshape(runs, _RUN, *x.shape[1:]), axis=1)
    before = running_sum(within[:, -1]) - within[:, -1]
    return (within + before[:, None]).reshape(-1, *x.shape[1:])[:steps]


def _times_triangle(x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    ones = np.triu(np.ones((x.shape[axis],) * 2, x.dtype))
    return jnp.moveaxis(matmul(jnp.moveaxis(x, axis, -1), jnp.asarray(ones)), -1, axis)


def running(
    operation: Callable[[Array, Array], Array], x: Shaped[Array, "..."], axis: int, reverse: bool
) -> Shaped[Array, "..."]:
    """The cumulative results of an associative operation along an axis, by a scan.

    Under `vmap` each step works on whole rows of samples, which a CPU runs several times faster
    than the windowed reduction behind `cumsum` and `cummax`.
    """
    rows = jnp.moveaxis(x, axis, 0)
    if len(rows) <= 1:
        return x
    first, others = (rows[-1], rows[:-1]) if reverse else (rows[0], rows[1:])
    _, found = lax.scan(lambda *both: (operation(*both),) * 2, first, others, reverse=reverse)
    parts = [found, first[None]] if reverse else [first[None], found]
    return jnp.moveaxis(jnp.concatenate(parts), 0, axis)


def materialised(compute: Callable[[], T], word: UInt32[Array, ""]) -> T:
    """`compute()`, written to memory once and not recomputed inside each of its consumers.

    XLA's CPU back end drops `optimization_barrier` before it fuses, but it cannot fuse across a
    branch. `word` is any run-time value: no square equals 2, but the compiler cannot prove it.
    """
    always = word * word != np.uint32(2)
    compute = jax.jit(compute)

    def never() -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

    return lax.platform_dependent(cpu=lambda: lax.cond(always, compute, never), default=compute)
