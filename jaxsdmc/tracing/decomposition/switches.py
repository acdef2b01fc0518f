"""Comparisons, `max`, `min` and `abs`, written as tests or as terms that depend on a test."""

import jax.numpy as jnp
import numpy as np

from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.decomposition.values import MINUS_ONE, ONE, TRUE, ZERO, Mask, Term, Test, Value

_ORDERS = {"ge": (1, False), "gt": (1, True), "le": (-1, False), "lt": (-1, True)}


def switch(name: str, inputs: list[Value]) -> list[Term] | None:
    """The terms of such a primitive with a scalar result, or `None` for any other."""
    if name in ("reduce_and", "reduce_or") and inputs[0].mask is not None:
        every = name == "reduce_and"
        return [Term(TRUE, when={Test(inputs[0].mask.read_as(every)): every})]
    if not (_are_real(inputs) and any(each.random for each in inputs)):
        return None
    if name in _ORDERS:
        order, strict = _ORDERS[name]
        high, low = inputs[::order]
        return [Term(TRUE, when=dict([_comparison(high, low, strict)]))]
    if name == "abs":
        return [_excess(inputs[0], ZERO, ONE), _excess(ZERO, inputs[0], ONE)]
    if name in ("max", "min"):
        # Starting from the random side keeps a far cap or floor from cancelling.
        base, other = sorted(inputs, key=lambda each: (not each.is_known(0), not each.random))
        if other.is_known(np.inf if name == "min" else -np.inf):
            return base.as_terms()
        excess = _excess(other, base, ONE) if name == "max" else _excess(base, other, MINUS_ONE)
        return [*base.as_terms(), excess]
    return None


def extreme(name: str, inputs: list[Value]) -> tuple[int, list[Value]] | None:
    """If a scalar is a maximum (1) or a minimum (−1): that sign, and the arrays compared."""
    if name == "abs":
        return 1, [inputs[0], ZERO - inputs[0]]
    side = {"max": 1, "reduce_max": 1, "min": -1, "reduce_min": -1}.get(name)
    return None if side is None else (side, inputs)


def mask(name: str, inputs: list[Value]) -> Mask | None:
    """An array of booleans as margins, if it is made of comparisons alone."""
    if name in _ORDERS and _are_real(inputs):
        order, strict = _ORDERS[name]
        high, low = inputs[::order]
        return Mask([_margin(high, low, strict)])
    masks = [each.mask for each in inputs if each.mask is not None]
    if len(masks) < len(inputs):
        return None
    if name == "not":
        return Mask(masks[0].margins, not masks[0].sense)
    if name in ("and", "or"):
        both = name == "and"
        return Mask([margin for each in masks for margin in each.read_as(both)], both)
    return None


def _are_real(inputs: list[Value]) -> bool:
    return all(jnp.issubdtype(jnp.result_type(each.array), jnp.floating) for each in inputs)


def _excess(high: Value, low: Value, weight: Value) -> Term:
    gap = high - low
    return Term(gap, weight, {Test([_margin(high, low, strict=True)], gap): True})


def _comparison(high: Value, low: Value, strict: bool) -> tuple[Test, bool]:
    """The test of `high ≥ low`, and its outcome. A bound on an extreme binds every entry."""
    for sense, above, below in ((True, high, low), (False, low, high)):
        if above.extreme is not None and above.extreme[0] < 0:
            return Test([_margin(each, below, strict == sense) for each in above.extreme[1]]), sense
        if below.extreme is not None and below.extreme[0] > 0:
            return Test([_margin(above, each, strict == sense) for each in below.extreme[1]]), sense
    return Test([_margin(high, low, strict)]), True


def _margin(high: Value, low: Value, strict: bool) -> Array:
    """`high − low`, nudged so that it is positive just where `high ≥ low` (`>` if `strict`)."""
    limits, push = np.finfo(float_dtype()), -1.0 if strict else 1.0

    def moved(side: Value, by: float) -> Array:
        nudge = 2 * by * float(limits.eps)
        return side.array if side.random else side.array * (1 + nudge * jnp.sign(side.array))

    # Doubling keeps the compiler from folding the last push into a constant that swallows it.
    margin = 2 * (moved(high, push) - moved(low, -push)) + push * float(limits.tiny)
    return jnp.where(jnp.isnan(margin), -1.0, margin)
