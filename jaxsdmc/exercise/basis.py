"""Basis functions for the regression of the continuation value.

The last axis of every array runs over paths during a fit, and over dates on one path afterwards.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.numerics.types import Array

_INTERVALS = 11  # of the spline in moneyness
_CLIP = 3.0  # standard deviations, at which each variable is clipped
_PAIRED = 6  # with more variables than this, each is multiplied only by itself


class ExerciseState(NamedTuple):
    """The state variables on an exercise date."""

    payoff: Float[Array, " n"]  # what exercising pays
    moneyness: Float[Array, " n"]  # positive in the money, and still varying out of it
    factors: Float[Array, "factors n"]  # what moneyness leaves out of the model's state
    # On the best or the worst of several assets, how far the others are from it:
    rivals: Float[Array, "rivals n"]  # the nearest ones, in order
    lags: Float[Array, "assets n"]  # every asset, in its own place


class Basis(eqx.Module):
    """A cubic spline in moneyness, and polynomials in the rest, scaled to suit the date."""

    unit: Float[Array, " #n"]  # how far moneyness typically moves in the time that is left
    centres: Float[Array, "variables #n"]
    scales: Float[Array, "variables #n"]  # 0 for a variable that does not vary

    @classmethod
    def fitted(cls, state: ExerciseState, final_moneyness: Float[Array, " paths"]) -> Self:
        moves = final_moneyness - state.moneyness
        unit = jnp.abs(moves - moves.mean()).mean() + 1e-6 * jnp.abs(state.moneyness).mean() + 1e-15
        variables = _variables(state, unit)
        mean, reach = variables.mean(axis=1), _CLIP * variables.std(axis=1)
        low = jnp.maximum(variables.min(axis=1), mean - reach)[:, None]
        high = jnp.minimum(variables.max(axis=1), mean + reach)[:, None]
        varies = high - low > 100 * np.finfo(mean.dtype).eps * jnp.abs(high)
        return cls(unit[None], (low + high) / 2, jnp.where(varies, 2 / (high - low), 0.0))

    def __call__(self, state: ExerciseState) -> Float[Array, "features n"]:
        scaled = (_variables(state, self.unit) - self.centres) * self.scales
        count = len(state.factors) + len(state.rivals)
        u, main, lags = jnp.split(jnp.clip(scaled[2:], -1.0, 1.0), [1, 1 + count])
        pairs = [each * main[i:] for i, each in enumerate(main)] if count <= _PAIRED else [main**2]
        terms = (main, main * u, main * u**2, *pairs, main**3, lags, lags * u)
        return jnp.concatenate([_splines(u), scaled[:2], *terms])


def _variables(state: ExerciseState, unit: Float[Array, "*#n"]) -> Float[Array, "variables n"]:
    # The continuation value bends within a few units of the money, however little time is left,
    # and is nearly straight beyond. So the spline's variable stretches that part of the line.
    x = state.moneyness
    stretched = x / (4 * unit + jnp.maximum(x, -3 * x))
    distances = (each / (each + 2 * unit) for each in (state.rivals, state.lags))
    return jnp.concatenate([jnp.stack([state.payoff, x, stretched]), state.factors, *distances])


def _splines(u: Float[Array, "1 n"]) -> Float[Array, "splines n"]:
    """Cubic B-splines with uniform knots from −1 to 1."""
    away = jnp.abs((u + 1) * (_INTERVALS / 2) - np.arange(-1.0, _INTERVALS + 2)[:, None])
    return (jnp.maximum(2 - away, 0.0) ** 3 - 4 * jnp.maximum(1 - away, 0.0) ** 3) / 6
