"""The array type of the annotations, and the test for a typed random key."""

from typing import TYPE_CHECKING, Any

import jax

if TYPE_CHECKING:
    # Concrete numbers stay on the host as NumPy arrays (see `xp.py`), and a type checker knows
    # no type that is either kind.
    Array = Any
else:
    Array = jax.Array


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
