"""NumPy's functions, evaluated by NumPy on concrete operands and by `jax.numpy` on traced ones.

Outside `jit` every `jax.numpy` call compiles a program, which costs more than most prices do. So
the light work of planning and summarising is written against this namespace, and is then a pure
function of arrays that `jit`, `vmap` and `grad` can take, and that compiles nothing when eager.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import special as traced_special

from jaxsdmc.numerics.tracers import is_traced


class _Namespace:
    def __init__(self, concrete: ModuleType, traced: ModuleType) -> None:
        self._concrete, self._traced = concrete, traced

    def __getattr__(self, name: str) -> Callable[..., Any]:
        concrete, traced = getattr(self._concrete, name), getattr(self._traced, name)

        def function(*operands: Any, **options: Any) -> Any:
            chosen = traced if is_traced(*operands, *options.values()) else concrete
            return chosen(*operands, **options)

        return function


linalg = _Namespace(np.linalg, jnp.linalg)


def ndtri(p: Any) -> Any:
    """The standard normal quantile function."""
    from scipy import special  # slow to import, and most runs never need it

    return (traced_special if is_traced(p) else special).ndtri(p)


def __getattr__(name: str) -> Callable[..., Any]:
    if name.startswith("_"):
        raise AttributeError(name)
    return globals().setdefault(name, getattr(_Namespace(np, jnp), name))
