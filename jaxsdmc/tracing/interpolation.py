"""`jnp.interp`: a run-time check that it is continuous, as the smoothness analysis assumes, and a
form of it that is cheap in a time step."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Bool, Float

from jaxsdmc.numerics.annotations import as_rough_as, smooth
from jaxsdmc.numerics.arrays import float_dtype, look_up
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.equations import evaluate, shapes_of
from jaxsdmc.tracing.interpreter import Interpreter, Replacement
from jaxsdmc.tracing.primitives import knot_axis

_FEW_KNOTS = 128  # up to so many, comparing with all of them is faster on a CPU than bisecting


def check_knots(eqn: core.JaxprEqn) -> Replacement | None:
    """A rule for `rewritten`: an interpolation's derivative is NaN unless its knots increase."""
    if eqn.primitive.name == "jit" and eqn.params["name"] == "_knots_are_checked":
        return lambda: [jnp.asarray(True)]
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


@jax.jit
def _knots_are_checked() -> Bool[Array, ""]:
    """False, until `check_knots` rewrites it: a pilot's gradients need no check."""
    return jnp.asarray(False)


def with_fast_interpolation(compute: Callable[[], Array]) -> Array:
    """`compute()`, with each of its own calls of `jnp.interp` at one point read from a table.

    JAX's searches in a loop, and its reverse pass scatters four times. Here the cells' lines are
    found first, which depends on no sample, and a point's reverse pass scatters twice.
    """
    return _FastInterpolation().run(jax.make_jaxpr(compute)(), [])[0]


class _FastInterpolation(Interpreter[Any]):
    def constant(self, array: Any) -> Any:
        return array

    def equation(self, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        scopes = str(eqn.source_info.name_stack)  # they hold the declarations of smoothness
        with jax.named_scope(scopes) if scopes else nullcontext():
            found = evaluate(eqn, *inputs)
            if knot_axis(eqn) is None:
                return found
            kinds = [(each.ndim, each.dtype) for each in shapes_of(eqn.invars)]
            if kinds != [(rank, float_dtype()) for rank in (0, 1, 1)]:
                return found
            return [as_rough_as(_from_table(*map(jnp.asarray, inputs)), found[0])]


def _from_table(
    x: Float[Array, ""], knots: Float[Array, " knots"], values: Float[Array, " knots"]
) -> Float[Array, ""]:
    """The table has a line for each cell, and a flat one beyond each end."""
    with smooth():
        tied = (jnp.diff(knots) <= 0).any() & _knots_are_checked()
        x, knots = _spoilt(x, tied), _spoilt(knots, tied)
        widths, fixed = jnp.diff(knots), lax.stop_gradient(knots)
        slopes = jnp.pad(jnp.diff(values) / jnp.where(widths > 0, widths, 1.0), 1)
        # A line is measured from a fixed copy of its first knot, which so needs no scatter.
        first = np.maximum(np.arange(len(knots) + 1) - 1, 0)
        heights = values[first] - slopes * (knots - fixed)[first]
        edges = fixed.at[-1].set(jnp.nextafter(fixed[-1], jnp.inf))  # the last cell has both ends
        if len(knots) <= _FEW_KNOTS:
            cell = (x >= edges).sum(dtype=np.int32)
        else:
            cell = jnp.searchsorted(edges, x, side="right")
        beyond = jnp.where(jnp.isinf(x), 0.0, x - look_up(fixed[first], cell))
        return look_up(heights, cell) + look_up(slopes, cell) * beyond
