"""Primitives that are written in terms of simpler ones, and so need no rule of their own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.equations import callee, scan_counts, shapes_of

_MOST_STEPS = 32  # of a scan that is unrolled

_SIMPLE: dict[str, Callable[..., Array]] = {
    "abs": lambda x: jnp.maximum(x, -x),
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
}


def expansion(eqn: core.JaxprEqn) -> Any:
    """The jaxpr that stands for an equation, or `None` if it is a simple one."""
    fn = _equivalent(eqn)
    return callee(eqn) if fn is None else jax.make_jaxpr(fn)(*shapes_of(eqn.invars))


def _equivalent(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    name, params = eqn.primitive.name, eqn.params
    if name == "square" or (name == "integer_pow" and params["y"] == 2):
        return lambda x: x * x
    if name == "dot_general" and not params["dimension_numbers"][1][0]:
        return partial(_contraction, *params["dimension_numbers"][0])
    if name == "scan" and 0 < params["length"] <= _MOST_STEPS:
        return partial(_unrolled, eqn)
    if name == "cond" and len(params["branches"]) == 2:
        return partial(_both_branches, params["branches"])
    return _SIMPLE.get(name)


def _contraction(left_axes: Any, right_axes: Any, left: Array, right: Array) -> Array:
    first = np.arange(len(left_axes)).tolist()
    left, right = jnp.moveaxis(left, left_axes, first), jnp.moveaxis(right, right_axes, first)
    left = left.reshape(left.shape + (1,) * (right.ndim - len(first)))
    right = jnp.expand_dims(right, range(len(first), len(first) + left.ndim - right.ndim))
    return (left * right).sum(axis=first)


def _unrolled(eqn: core.JaxprEqn, *inputs: Array) -> list[Array]:
    body, (fixed, carried) = eqn.params["jaxpr"], scan_counts(eqn)
    order = slice(None, None, -1 if eqn.params["reverse"] else 1)
    carry = list(inputs[fixed : fixed + carried])
    rows: list[list[Array]] = []
    for i in range(eqn.params["length"])[order]:
        given = [*inputs[:fixed], *carry, *(each[i] for each in inputs[fixed + carried :])]
        found = jax.core.eval_jaxpr(body.jaxpr, body.consts, *given)
        carry, rows = found[:carried], [*rows, found[carried:]]
    return carry + [jnp.stack(each) for each in zip(*rows[order], strict=True)]


def _both_branches(branches: Any, index: Array, *inputs: Array) -> list[Array]:
    first, second = (jax.core.eval_jaxpr(each.jaxpr, each.consts, *inputs) for each in branches)
    return [jnp.where(index > 0, b, a) for a, b in zip(first, second, strict=True)]
