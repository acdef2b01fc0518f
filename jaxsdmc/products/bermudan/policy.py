"""Longstaff and Schwartz's regression, with a hedge that is fitted along with it.

Over each period the option's value moves, for the most part, by Hermite polynomials of the period's
normals times functions of the state at its start. Such gains have mean 0 under any parameters and
any policy. Taking them off the payoff removes most of the noise from the regressions, and from the
price.
"""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Float

from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.bermudan.basis import Basis, State


class Period(NamedTuple):
    """From one exercise date to the next."""

    state: State  # at its start
    shocks: Float[Array, "*paths shocks"]  # standard normals that are independent of that
    discount: Float[Array, "*paths"]  # from its end to its start


class Observed(NamedTuple):
    periods: Period  # each array has an axis for them
    final: State


class Policy(eqx.Module):
    """When to exercise and how to hedge, for one period or, on a leading axis, for each."""

    basis: Basis
    mean: Float[Array, ""]
    coefficients: Float[Array, "features columns"]  # the value of waiting, then each holding
    layout: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # of what it was fitted on

    @classmethod
    def fitted(cls, observed: Observed) -> Self:
        """Working back from the last date, on the paths along the leading axis."""

        layout = tuple(x.shape[1:] for x in jax.tree.leaves(observed.periods))

        def step_back(later: Float[Array, " paths"], period: Period) -> tuple[Array, Self]:
            earned = period.discount * later
            policy = cls(*_regress(period, earned, observed.final), layout)
            stops, hedge = policy.decide(period)
            return jnp.where(stops, period.state.payoff, earned - hedge), policy

        by_date = jax.tree.map(lambda x: x.swapaxes(0, 1), observed.periods)
        return lax.scan(step_back, observed.final.payoff, by_date, reverse=True)[1]

    def decide(self, period: Period) -> tuple[Array, Float[Array, "*paths"]]:
        """Whether to exercise at the period's start, and what the hedge gains over it if not."""
        fitted = matmul(self.basis(period.state), self.coefficients)
        waiting = jnp.maximum(self.mean + fitted[..., 0], 0.0)
        hedge = (fitted[..., 1:] * _hermite(period.shocks)).sum(axis=-1)
        return period.state.payoff > waiting, hedge


_SWEEPS = 1


def _regress(
    period: Period, earned: Float[Array, " paths"], final: State
) -> tuple[Basis, Array, Array]:
    basis = Basis.fitted(period.state, final.moneyness)
    features, moves = basis(period.state), _hermite(period.shocks)
    gram = matmul(features.T, features)
    # The ridge is worth a small part of one path, or more where rounding calls for it.
    ridge = 1e-3 + 30 * np.finfo(gram.dtype).eps * jnp.diag(gram).max()
    factor = cho_factor(gram + ridge * jnp.eye(len(gram)))

    def regress(targets: Float[Array, "paths *columns"]) -> Float[Array, "features *columns"]:
        return cho_solve(factor, matmul(features.T, targets))

    mean = earned.mean()
    unexplained = earned - mean
    waiting, holdings = jnp.zeros(len(gram)), jnp.zeros((len(gram), moves.shape[1]))
    # The moves are orthogonal to the features, so each part is a regression of its own on
    # what the other leaves unexplained.
    for _ in range(_SWEEPS):
        change = regress(unexplained)
        waiting, unexplained = waiting + change, unexplained - matmul(features, change)
        change = regress(unexplained[:, None] * _duals(moves))
        holdings += change
        unexplained -= (matmul(features, change) * moves).sum(axis=1)
    return basis, mean, jnp.column_stack([waiting + regress(unexplained), holdings])


def _hermite(shocks: Float[Array, "*paths shocks"]) -> Float[Array, "*paths moves"]:
    return jnp.concatenate([shocks, (shocks**2 - 1) / math.sqrt(2)], axis=-1)


def _duals(moves: Float[Array, "paths moves"]) -> Float[Array, "paths moves"]:
    """The combinations of the moves that pick each one out, since assets may be correlated."""
    covariance = matmul(moves.T, moves) / len(moves)
    return matmul(moves, jnp.linalg.inv(covariance + 1e-3 * jnp.eye(len(covariance))))
