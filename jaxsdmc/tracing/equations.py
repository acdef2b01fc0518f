"""Reading one equation of a jaxpr: its types, the function that it calls, and its results."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxsdmc.numerics.types import Array

CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_CALLS = ("call", "checkpoint", "closed_call", "core_call", "jit", "remat", "remat2", "shard_map")


def callee(eqn: core.JaxprEqn) -> Any:
    """The jaxpr of the function that an equation calls, or `None` if it is not a call."""
    is_call = eqn.primitive.name in _CALLS + CUSTOM_DERIVATIVES
    return eqn.params.get("jaxpr", eqn.params.get("call_jaxpr")) if is_call else None


def evaluate(eqn: core.JaxprEqn, *inputs: Array) -> list[Array]:
    """Apply the equation's primitive, with its parameters, to `inputs`."""
    found = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return list(found) if eqn.primitive.multiple_results else [found]


def scan_counts(eqn: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried.

    They are counted by rank, since releases of JAX name a scan's own counts differently.
    """

    def unscanned(outside: list[Any], inside: list[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    body = eqn.params["jaxpr"].jaxpr
    carried = unscanned(eqn.outvars, body.outvars)
    return unscanned(eqn.invars, body.invars) - carried, carried


def shapes_of(atoms: list[Any]) -> list[jax.ShapeDtypeStruct]:
    avals = (atom.aval for atom in atoms)
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]


def shape_of(atom: Any) -> tuple[int, ...]:
    """The shape of a variable or a literal. A token has none, and counts as a scalar."""
    return getattr(atom.aval, "shape", ())


def dtype_of(atom: Any) -> Any:
    """The dtype of a variable or a literal. A token has none, and counts as boolean."""
    return getattr(atom.aval, "dtype", bool)


def has_dtype(atom: Any, kind: type) -> bool:
    return jnp.issubdtype(dtype_of(atom), kind)


def is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
