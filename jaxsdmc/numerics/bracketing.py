"""Bracketed root finding for increasing functions that are expensive to evaluate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.normal import FAR
from jaxsdmc.numerics.types import Array

PROBES = np.array([-2.5, 0.0, 2.5])
"""Where a function has been evaluated before the search begins."""

_MOST_STEPS = 40

Roots = Float[Array, " n"]


def reach() -> float:
    """The largest |x| at which a root is sought. The normal mass beyond it is about ε²."""
    return 2 * math.sqrt(-math.log(np.finfo(float_dtype()).eps))


class _Bracket(NamedTuple):
    """The last two points and their values, the bracket, and the next point to try."""

    x0: Roots
    x1: Roots
    f0: Roots
    f1: Roots
    low: Roots
    high: Roots
    trial: Roots
    active: Roots


def rising_roots(f: Callable[[Roots], Roots], probed: Float[Array, "3 n"]) -> Roots:
    """The root of each entry of `f`: `FAR` if it is always negative, and −`FAR` if never.

    Entry `i` of `f(x)` depends on `x[i]` alone, and `probed` holds its values at `PROBES`. The
    roots are differentiated implicitly, in all that `f` closes over.
    """

    def solve(f: Callable[[Roots], Roots], _: Roots) -> tuple[Roots, Roots]:
        root = _search(f, probed)
        beyond = jnp.where(jnp.abs(root) < reach(), 0.0, jnp.sign(root))
        return jnp.where(beyond == 0, root, 0.0), beyond  # far out, `f` may have no derivative

    def divide(linear: Callable[[Roots], Roots], push: Roots) -> Roots:
        slope = linear(jnp.ones_like(push))
        return push / jnp.where(jnp.abs(slope) > np.finfo(slope.dtype).eps, slope, 1.0)

    root, beyond = lax.custom_root(f, jnp.zeros_like(probed[0]), solve, divide, has_aux=True)
    return jnp.where(beyond == 0, root, FAR * beyond)


def _search(f: Callable[[Roots], Roots], probed: Float[Array, "3 n"]) -> Roots:
    above = probed[1] >= 0
    near, far = jnp.where(above, probed[0], probed[2]), jnp.where(above, probed[2], probed[0])
    toward = jnp.where(above, PROBES[0], PROBES[2]).astype(near.dtype)
    zero, outside = jnp.zeros_like(near), reach() + 1
    bracket = (jnp.where(above, -outside, zero), jnp.where(above, zero, outside))
    start = _Bracket(-toward, zero, far, probed[1], *bracket, toward, zero + 1)
    # A fixed probe cannot show convergence.
    start = _advance(start, near)._replace(active=start.active)

    # As one array the state compiles to one loop, and not to one for each of its rows.
    def step(state: tuple[int, Float[Array, "8 n"]]) -> tuple[int, Float[Array, "8 n"]]:
        search = _Bracket(*state[1])
        return state[0] + 1, jnp.stack(_advance(search, f(search.trial)))

    def unfinished(state: tuple[int, Float[Array, "8 n"]]) -> Array:
        return _Bracket(*state[1]).active.any() & (state[0] < _MOST_STEPS)

    return _Bracket(*lax.while_loop(unfinished, step, (0, jnp.stack(start)))[1]).trial


def _advance(search: _Bracket, f2: Roots) -> _Bracket:
    """Record `f2 = f(trial)`, and try next the root of the hyperbola through the last 3 points.

    This rational interpolation fits an exponential well, and converges with order 1.84. A step
    that leaves the bracket is replaced by bisection.
    """
    x0, x1, f0, f1, low, high, x2, active = search
    low, high = jnp.where(f2 >= 0, low, x2), jnp.where(f2 >= 0, x2, high)

    before, slope = (f1 - f0) / (x1 - x0), (f2 - f1) / (x2 - x1)
    step = jnp.where(f2 == 0, 0.0, -f2 / (slope - f1 * (slope - before) / ((x2 - x0) * before)))
    eps, far = float(np.finfo(x2.dtype).eps), reach()
    close = jnp.abs(step * (x2 - x1)) < eps ** (2 / 3)
    accepted = close | ((low < x2 + step) & (x2 + step < high))
    midpoint = jnp.where(low < -far, -far, jnp.where(high > far, far, (low + high) / 2))
    trial = jnp.clip(jnp.where(accepted, x2 + step, midpoint), -far, far)
    trial = jnp.where(active > 0, trial, x2)
    active = jnp.where(close | (jnp.abs(trial - x2) <= far * eps), 0.0, active)
    return _Bracket(x1, x2, f1, f2, low, high, trial, active)
