"""A run-time check that `jnp.interp` is continuous, as the smoothness analysis assumes."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Bool, Float

from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.equations import evaluate
from jaxsdmc.tracing.interpreter import Replacement
from jaxsdmc.tracing.primitives import knot_axis


def check_knots(eqn: core.JaxprEqn) -> Replacement | None:
    """A rule for `rewritten`: an interpolation's derivative is NaN unless its knots increase."""
    axis = knot_axis(eqn)
    return None if axis is None else partial(_checked, eqn, axis)


def _checked(eqn: core.JaxprEqn, axis: int, x: Array, knots: Array, values: Array) -> list[Array]:
    tied = (jnp.diff(knots, axis=axis) <= 0).any()
    moving = (_spoilt(a, tied) if jnp.issubdtype(a.dtype, jnp.floating) else a for a in (x, knots))
    return evaluate(eqn, *moving, values)


@jax.custom_jvp
def _spoilt(x: Float[Array, "..."], spoilt: Bool[Array, ""]) -> Float[Array, "..."]:
    return jnp.where(spoilt, x, x)  # under `vmap` it must be batched wherever its tangent is


_spoilt.defjvps(lambda dx, _, x, spoilt: dx * jnp.where(spoilt, jnp.nan, 1.0), None)
