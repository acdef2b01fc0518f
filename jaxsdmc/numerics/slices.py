"""Long batches of samples, taken a slice at a time.

On a CPU, jaxlib 0.10.2 fuses a matrix product into a reduction that follows it, and for some small
matrices gets every column past the first 2^14 wrong (https://github.com/jax-ml/jax/issues/39103).
`vmap` makes such a product out of any `matrix @ z`, and so does differentiation. Our own compiler
options rule the fusion out, but under a caller's `jit` they do not apply. So no matrix product may
see more samples than that along one axis.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import Shaped

from jaxsdmc.numerics.types import Array

T = TypeVar("T")

LONGEST = 2**14


def map_rows(fn: Callable[[Array], T], rows: Shaped[Array, "n ..."]) -> T:
    """`jax.vmap(fn)(rows)`, for any number of rows."""
    return jax.vmap(fn)(rows) if len(rows) <= LONGEST else lax.map(fn, rows, batch_size=LONGEST)


def sum_slices(fn: Callable[..., Array], *arrays: Shaped[Array, "n ..."]) -> Array:
    """`fn(*arrays)`, where that is a sum over their rows, whose number is a power of two."""
    if len(arrays[0]) <= LONGEST:
        return fn(*arrays)
    slices = [each.reshape(-1, LONGEST, *each.shape[1:]) for each in arrays]
    return lax.map(lambda parts: fn(*parts), slices).sum(axis=0)
