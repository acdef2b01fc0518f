"""A Markov chain whose steps are each drawn given that they end between two levels."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.protocols import MarkovChain
from jaxsdmc.methods.preintegration.terms import HUGE
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.bracketing import PROBES, rising_roots
from jaxsdmc.numerics.normal import FAR, truncated_with_mass
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.hoisting import hoisted

_REMOTE = 8.0  # a step of so many standard deviations has no weight to speak of
_FLAT = 1e-15  # stands in for a slope of 0; its square has a reciprocal in 32 bits too

Scalar = Float[Array, ""]
Step = Callable[[Scalar], Scalar]


class _Level(NamedTuple):
    """A bound on the state, if the step has one on this side."""

    state: Scalar
    exists: Bool[Array, ""]


Levels = tuple[_Level, _Level]


def surviving_path(
    chain: MarkovChain,
    is_affine: bool,
    z: Float[Array, " steps"],
    low: Float[Array, " steps"],
    high: Float[Array, " steps"],
) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
    """A path with values in `(low, high)`, and the product of its steps' probabilities so far.

    Each normal is replaced by the same quantile of the normal truncated to the interval on which
    the step survives. That takes the step to be monotone in its normal. Unless it `is_affine` in
    it, two points of each step test that, and the probability is NaN where they show otherwise.
    """
    roots = _affine_roots if is_affine else _searched_roots

    def advance(state: tuple[Scalar, Scalar], z: Scalar, row: Any, levels: Levels) -> Any:
        x, chance = state
        step = hoisted(lambda z: chain.advance(x, z, row), z)

        def conditioned(z: Scalar) -> tuple[Scalar, Scalar, Bool[Array, ""]]:
            with smooth():
                first, last = roots(step, levels)
                draw, mass = _draw(first, last, z)
                if is_affine:
                    return draw, mass, jnp.asarray(False)
                stray = _strays(step, levels, first, last, lax.stop_gradient((z, draw)))
                return draw, mass, stray & (chance > np.finfo(z.dtype).eps)

        def free(z: Scalar) -> tuple[Scalar, Scalar, Bool[Array, ""]]:
            return z, jnp.ones_like(z), jnp.asarray(False)

        low, high = levels
        draw, mass, stray = lax.cond(low.exists | high.exists, conditioned, free, z)
        moved = step(draw)
        # It is 0, unless a stray or the path makes it NaN, along with all that moves a root.
        guard = jnp.where(stray, jnp.nan, 0.0) * (moved + low.state + high.state)
        return moved, chance * (mass + guard)

    levels = (_Level(chain.states(low), low > -HUGE), _Level(chain.states(high), high < HUGE))
    repeated = jax.checkpoint(advance, prevent_cse=False)  # faster than storing its residuals
    (states, chances), _ = chain.march(repeated, (chain.start, 1.0), z, chain.rows, levels)
    return chain.values(states), chances


def _draw(first: Scalar, last: Scalar, z: Scalar) -> tuple[Scalar, Scalar]:
    """The truncated normal and its probability, which is 0 for a remote interval."""
    too_high, too_low = first > _REMOTE, last < -_REMOTE
    first, last = jnp.where(too_high, _REMOTE, first), jnp.where(too_low, -_REMOTE, last)
    draw, mass = truncated_with_mass(first, jnp.where(last > first, last, first), z)
    return draw, jnp.where(too_high | too_low, 0.0, mass)


def _in_order(rises: Bool[Array, ""], lower: Scalar, upper: Scalar) -> tuple[Scalar, Scalar]:
    """The interval of the normal, from the roots of the step with its normal turned to rise."""
    return jnp.where(rises, lower, -upper), jnp.where(rises, upper, -lower)


def _affine_roots(step: Step, levels: Levels) -> tuple[Scalar, Scalar]:
    origin, slope = jax.jvp(step, (jnp.zeros(()),), (jnp.ones(()),))
    scale = 1 / jnp.maximum(abs(slope), _FLAT)
    lower, upper = (
        jnp.where(level.exists, jnp.clip((level.state - origin) * scale, -FAR, FAR), far)
        for level, far in zip(levels, (-FAR, FAR), strict=True)
    )
    return _in_order(slope >= 0, lower, upper)


def _searched_roots(step: Step, levels: Levels) -> tuple[Scalar, Scalar]:
    probed = lax.stop_gradient(lax.map(step, jnp.asarray(PROBES, levels[0].state.dtype)))
    rises = probed[2] >= probed[0]
    probed, side = jnp.where(rises, probed, probed[::-1]), jnp.where(rises, 1.0, -1.0)

    def search(state: Scalar) -> Scalar:
        gaps = probed[:, None] - lax.stop_gradient(state)
        return rising_roots(lambda t: step(side * t[0])[None] - state, gaps)[0]

    lower, upper = (
        lax.cond(level.exists, search, partial(jnp.full_like, fill_value=far), level.state)
        for level, far in zip(levels, (-FAR, FAR), strict=True)
    )
    return _in_order(rises, lower, upper)


def _strays(
    step: Step, levels: Levels, first: Scalar, last: Scalar, points: tuple[Scalar, ...]
) -> Bool[Array, ""]:
    """Whether a point survives clearly outside the interval, or fails to clearly inside it."""
    (low, high), z = levels, jnp.stack(points)
    states = lax.stop_gradient(lax.map(step, z))
    survives = ~(low.exists & (states < low.state)) & ~(high.exists & (states > high.state))
    depth, slack = jnp.minimum(z - first, last - z), float(np.finfo(z.dtype).eps) ** (1 / 3)
    return jnp.where(survives, depth < -slack, depth > slack).any()
