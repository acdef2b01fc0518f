"""The functions of the state on which the value of waiting is regressed."""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.numerics.types import Array

_INTERVALS = 11  # of the spline in moneyness
_SPREAD = 3.0  # standard deviations, past which no variable is followed
_ALL_PAIRS = 6  # with more variables than this, each is multiplied only by itself


class State(NamedTuple):
    """What the holder knows on a date."""

    payoff: Float[Array, "*paths"]  # what exercising pays
    moneyness: Float[Array, "*paths"]  # positive where that is, and informative where it is not
    factors: Float[Array, "*paths factors"]  # what moneyness leaves out of the model's state
    # On the best or the worst of several assets, how far the others are from it:
    rivals: Float[Array, "*paths rivals"]  # the nearest ones, in order
    lags: Float[Array, "*paths assets"]  # every asset, in its own place


class Basis(eqx.Module):
    """A cubic spline in moneyness, and polynomials in the rest, scaled for one date."""

    unit: Float[Array, ""]  # how far moneyness typically moves in the time that is left
    centres: Float[Array, " variables"]
    scales: Float[Array, " variables"]  # 0 for a variable that does not vary

    @classmethod
    def fitted(cls, state: State, final_moneyness: Float[Array, " paths"]) -> Self:
        moves = final_moneyness - state.moneyness
        unit = jnp.abs(moves - moves.mean()).mean() + 1e-6 * jnp.abs(state.moneyness).mean() + 1e-30
        variables = _variables(state, unit)
        mean, reach = variables.mean(axis=0), _SPREAD * variables.std(axis=0)
        low = jnp.maximum(variables.min(axis=0), mean - reach)
        high = jnp.minimum(variables.max(axis=0), mean + reach)
        varies = high - low > 100 * np.finfo(mean.dtype).eps * jnp.abs(mean)
        return cls(unit, (low + high) / 2, jnp.where(varies, 2 / (high - low), 0.0))

    def __call__(self, state: State) -> Float[Array, "*paths features"]:
        scaled = (_variables(state, self.unit) - self.centres) * self.scales
        count = state.factors.shape[-1] + state.rivals.shape[-1]
        lines, bounded = scaled[..., :2], jnp.clip(scaled[..., 2:], -1.0, 1.0)
        u, main, lags = jnp.split(bounded, [1, 1 + count], axis=-1)
        left, right = np.triu_indices(count) if count <= _ALL_PAIRS else np.diag_indices(count)
        terms = (main, main * u, main * u**2, main**3, main[..., left] * main[..., right])
        return jnp.concatenate([_splines(u), lines, *terms, lags, lags * u], axis=-1)


def _variables(state: State, unit: Float[Array, ""]) -> Float[Array, "*paths variables"]:
    # The value of waiting bends within a few units of the money, however short the time left is,
    # and is nearly straight beyond. So the spline's variable stretches that part of the line.
    x = state.moneyness
    stretched = x / (4 * unit + jnp.maximum(x, -3 * x))
    distances = (each / (each + 2 * unit) for each in (state.rivals, state.lags))
    scalars = jnp.stack([state.payoff, x, stretched], axis=-1)
    return jnp.concatenate([scalars, state.factors, *distances], axis=-1)


def _splines(u: Float[Array, "*paths 1"]) -> Float[Array, "*paths splines"]:
    """Cubic B-splines with even knots from −1 to 1."""
    away = jnp.abs((u + 1) * (_INTERVALS / 2) - np.arange(-1.0, _INTERVALS + 2))
    return (jnp.maximum(2 - away, 0.0) ** 3 - 4 * jnp.maximum(1 - away, 0.0) ** 3) / 6
