"""Longstaff-Schwartz regression, with a martingale control fitted along with it.

Over each period most of the change in the option's value is a sum of Hermite polynomials of the
period's normals, times functions of the state at its start. These terms, the hedge, have mean 0
under any parameters and policy. Subtracting them removes most of the noise from the regressions and
from the price.
"""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Bool, Float

from jaxsdmc.core.exercise import Choices
from jaxsdmc.exercise.basis import Basis, ExerciseState
from jaxsdmc.exercise.european import excess
from jaxsdmc.exercise.tail_hedge import TailHedge
from jaxsdmc.numerics.annotations import continuous
from jaxsdmc.numerics.arrays import matmul, stop_gradient
from jaxsdmc.numerics.linalg import inverse
from jaxsdmc.numerics.types import Array

_RIDGE = 0.02  # in paths: it shrinks a feature that is nonzero on very few paths
_BAND = 0.2  # around the boundary, as a share of the mean gap between exercise and continuation
_STEPS = 4  # of the conjugate gradient method


class Period(NamedTuple):
    """From one exercise date to the next."""

    state: ExerciseState  # at its start
    shocks: Float[Array, "shocks n"]  # standard normals that are independent of that
    discount: Float[Array, " n"]  # from its end to its start
    floor: Float[Array, " n"]  # what the European is known to be worth at least, at its start
    tail: TailHedge


class Observed(NamedTuple):
    """One path: its periods, on the last axis, and its state at maturity."""

    periods: Period
    final: ExerciseState


class Policy(eqx.Module):
    """When to exercise, and how to hedge. The last axis runs over the periods."""

    basis: Basis
    tail: Bool[Array, " periods"]  # whether the tail hedge is used
    mean: Float[Array, " periods"]
    continuation: Float[Array, "features periods"]  # coefficients, net of `mean` and that hedge
    holdings: Float[Array, "moves features periods"]
    layout: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # of the periods that it fits

    @classmethod
    def fitted(cls, observed: Observed) -> Self:
        """By backward induction, on the paths along the leading axis."""
        layout = tuple(x.shape[1:] for x in jax.tree.leaves(observed.periods))
        tail = observed.periods.tail.is_needed()[None]

        def step_back(later: Float[Array, " paths"], period: Period) -> tuple[Array, Self]:
            cost, proceeds = (tail * amount for amount in period.tail)
            earned = period.discount * later - proceeds
            basis = Basis.fitted(period.state, observed.final.moneyness)
            features, moves = basis(period.state), _hermite(period.shocks)
            mean, payoff = earned.mean(keepdims=True), period.state.payoff
            continuation, holdings = _regress(earned - mean, features, moves)
            controlled = cost + earned - (matmul(holdings, features) * moves).sum(axis=0)
            base = cost + mean
            expected = base + matmul(continuation, features)
            continuation += _near_boundary(controlled, expected, payoff, features)
            expected = base + matmul(continuation, features)
            value = jnp.where(_exercises(period, expected), payoff, controlled)
            return value, cls(basis, tail, mean, continuation[:, None], holdings[..., None], layout)

        by_date = jax.tree.map(lambda x: x.swapaxes(0, -1), observed.periods)
        policies: Self = lax.scan(step_back, observed.final.payoff, by_date, reverse=True)[1]
        return jax.tree.map(lambda x: x.swapaxes(0, -1)[0], policies)

    def fits(self, observed: object) -> bool:
        if not isinstance(observed, Observed):
            return False
        return self.layout == tuple(x.shape for x in jax.tree.leaves(observed.periods))

    def choices(self, observed: Observed, discounts: Float[Array, " dates"]) -> Choices:
        periods, final = observed
        with continuous():
            features, cost = self.basis(periods.state), self.tail * periods.tail.cost
            expected = stop_gradient(cost) + self.mean + (self.continuation * features).sum(axis=0)
            stops = _exercises(periods, expected)
            gains = ((self.holdings * features).sum(axis=1) * _hermite(periods.shocks)).sum(axis=0)
        return Choices(
            exercise=discounts * jnp.append(periods.state.payoff, final.payoff),
            european=jnp.zeros_like(discounts),
            stops=jnp.append(stops, True),
            hedges=discounts * jnp.append(gains + self.tail * periods.tail.proceeds - cost, 0.0),
        )


def _exercises(period: Period, expected: Float[Array, " n"]) -> Bool[Array, " n"]:
    """Whether the payoff exceeds both the fitted continuation value and the European's bound."""
    return excess(period.state.payoff, jnp.maximum(expected, period.floor)) > 0


def _hermite(shocks: Float[Array, "shocks n"]) -> Float[Array, "moves n"]:
    return jnp.concatenate([shocks, (shocks**2 - 1) / math.sqrt(2)])


def _regress(
    earned: Float[Array, " paths"],
    features: Float[Array, "features paths"],
    moves: Float[Array, "moves paths"],
) -> tuple[Float[Array, " features"], Float[Array, "moves features"]]:
    """Ridge regression on the features, and on each of them times each move.

    The moves are independent of the features, so the large matrix of the normal equations is close
    to a Kronecker product of two small ones. With that, a few conjugate gradient steps solve it.
    """
    moves = jnp.concatenate([jnp.ones_like(earned)[None], moves])
    inverted, ridge = _ridge_inverse(matmul(features, features.T))
    covariance = matmul(moves, moves.T) / len(earned)
    unmix = inverse(covariance + 1e-3 * jnp.eye(len(moves)))

    def moments(target: Float[Array, " paths"]) -> Float[Array, "moves features"]:
        return matmul(moves * target, features.T)

    def normal_matrix(coefficients: Array) -> Array:
        fitted = (matmul(coefficients, features) * moves).sum(axis=0)
        return moments(fitted) + ridge * coefficients

    # The continuation value explains most of the variance, so start from a plain fit of it.
    plain = matmul(inverted, matmul(features, earned))
    rest, _ = cg(
        normal_matrix,
        moments(earned - matmul(plain, features)),
        M=lambda residual: matmul(unmix, matmul(residual, inverted)),
        maxiter=_STEPS,
    )
    return plain + rest[0], rest[1:]


def _near_boundary(
    earned: Float[Array, " paths"],
    expected: Float[Array, " paths"],
    payoff: Float[Array, " paths"],
    features: Float[Array, "features paths"],
) -> Float[Array, " features"]:
    """A correction to the fit, from the paths on which the decision is close: only they matter."""
    pays = payoff > 0
    gaps = jnp.abs(payoff - expected) * pays
    band = _BAND * gaps.sum() / jnp.maximum(pays.sum(), 1)
    weighted = features * pays / (1 + (gaps / jnp.where(band > 0, band, 1.0)) ** 2)
    inverted, _ = _ridge_inverse(matmul(weighted, features.T))
    return matmul(inverted, matmul(weighted, earned - expected))


def _ridge_inverse(gram: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    ridge = _RIDGE + 30 * np.finfo(gram.dtype).eps * gram.max()
    return inverse(gram + ridge * jnp.eye(len(gram))), ridge
