"""The array type of the annotations."""

from typing import TYPE_CHECKING, Any

import jax

if TYPE_CHECKING:
    # Concrete numbers stay on the host as NumPy arrays (see `xp.py`), and a type checker knows
    # no type that is either kind.
    Array = Any
else:
    Array = jax.Array
