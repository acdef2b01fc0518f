"""`jnp.interp` is taken to be continuous, which it is unless two of its knots coincide."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Bool, Float

from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.primitives import knot_axis
from jaxsdmc.tracing.rewriting import evaluate, rewritten

T = TypeVar("T")


def with_knots_checked(program: T) -> T:
    """A jaxpr whose interpolations have a derivative of NaN where their knots do not increase."""
    return rewritten(program, _rule)


def _rule(step: core.JaxprEqn) -> Callable[..., list[Array]] | None:
    axis = knot_axis(step)
    return None if axis is None else partial(_checked, step, axis)


def _checked(step: core.JaxprEqn, axis: int, x: Array, knots: Array, values: Array) -> list[Array]:
    jumps = (jnp.diff(knots, axis=axis) <= 0).any()
    moving = (_spoilt(a, jumps) if jnp.issubdtype(a.dtype, jnp.floating) else a for a in (x, knots))
    return evaluate(step, *moving, values)


@jax.custom_jvp
def _spoilt(x: Float[Array, "..."], spoilt: Bool[Array, ""]) -> Float[Array, "..."]:
    return jnp.where(spoilt, x, x)  # under `vmap` it must be batched wherever its tangent is


_spoilt.defjvps(lambda dx, _, x, spoilt: dx * jnp.where(spoilt, jnp.nan, 1.0), None)
