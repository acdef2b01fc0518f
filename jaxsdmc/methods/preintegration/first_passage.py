"""Conditional Monte Carlo at the first passage of a discrete barrier.

A barrier on the far side from the money matters only on rare paths, which hit it and come back.
A leg with such a barrier is worth `E[g(X_T)] − P(τ < T) · E[E[g(X_T) | X_τ] | τ < T]`, where `g`
is what it pays on the last date. Of that, only the log price `X_τ` is sampled, where `τ` ends the
period of the first hit.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import rounding_error
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.methods.preintegration.closed_form import AlongLine, line_along
from jaxsdmc.methods.preintegration.expansion import Expansion, expand
from jaxsdmc.methods.preintegration.method import PreintegratedPlan
from jaxsdmc.methods.preintegration.terms import HUGE, AffineLeg
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.arrays import matmul, running
from jaxsdmc.numerics.normal import FAR, cdf, mass, truncated
from jaxsdmc.numerics.types import Array

_DISTANT = 0.5  # standard deviations; nearer, a knock-out is a small part of the plain option
_PERIODS = 16  # with one for each of 64 dates, a sample cost 3.5 times as much, and gained as much

Payments = Float[Array, "4 legs"]
"""Each leg pays `cash + units · growth` between two log growths: `low, high, cash, units`."""


def must_come_back(expansion: Expansion) -> Bool[Array, ""]:
    """Whether the log path is a random walk, and the legs pay on its last price, subject to a
    barrier that a paying path must turn back from: a knock-in, or a distant knock-out."""
    legs, origin, loadings = expansion
    dates, monitored = len(origin), [leg for leg in legs if leg.is_monitored]
    terms = [each for leg in legs for each in (leg.amount, *leg.conditions)]
    is_simple = not (any(leg.survival for leg in legs) or any(each.is_sum for each in terms))
    if loadings is None or not (is_simple and monitored and dates > 1):
        return np.False_
    steps, barrier = xp.diagonal(loadings), monitored[0]
    holds = [steps > 0, loadings == np.tri(dates).T * steps[:, None]]
    holds += [each.dense(dates)[0, :-1] == 0 for each in terms if not each.constant.ndim]
    holds += [(c.constant >= 0) | c.weights.any(axis=-1) for leg in legs for c in leg.conditions]
    corridors = xp.asarray([_corridor(leg, dates) for leg in monitored])[..., :-1]
    holds.append(corridors == corridors[0])

    # The strike and the barrier bound the price from the same side.
    weights = xp.concatenate([c.weights.reshape(-1) for leg in monitored for c in leg.conditions])
    holds.append((weights >= 0).all() | (weights <= 0).all())
    distance = xp.minimum(origin[:-1] - corridors[0, 0], corridors[0, 1] - origin[:-1]).min()
    holds.append((barrier.weight < 0) | (distance > _DISTANT * matmul(steps, steps) ** 0.5))
    return xp.asarray([each.all() for each in holds]).all()


class FirstPassage(AlongLine):
    """The dates are cut into periods. A position is drawn on each stretch of the line that has its
    first hit in one period, and the path after that period is integrated.

    One position for the whole line would jump where it passes from a stretch to the next, which
    biases a pathwise derivative. A stretch only shrinks to nothing, which is a kink.

    It needs a claim of which `must_come_back` holds, and a direction that raises every log price.
    """

    side: Float[Array, ""]  # 1 for an upper barrier, and −1 for a lower one
    limits: Float[Array, " dates-1"]  # the log growth from which each date but the last is a hit
    drifts: Float[Array, " dates"]  # of the log return to the last date, from today and the others
    deviations: Float[Array, " dates"]  # of the same
    payments: Payments
    monitored: Payments

    def __init__(self, claim: Claim, direction: Float[Array, " dim"]) -> None:
        legs, origin, loadings = expand(claim)
        assert loadings is not None
        self.dim, self.line = claim.dim, line_along(claim, direction)
        monitored = [leg for leg in legs if leg.is_monitored]
        with smooth():  # no parameter moves the barrier to another side, or to other dates
            low, high = _corridor(monitored[0], claim.dim)[:, :-1]
            self.side = xp.where((high < np.log(HUGE) - 1).any(), 1.0, -1.0)
            self.limits = xp.where(self.side > 0, high, low)
            self.drifts = origin[-1] - xp.append(0.0, origin[:-1])
            self.deviations = xp.sqrt(xp.cumsum(loadings[::-1, -1] ** 2))[::-1]
            self.payments = _payments(legs, claim.dim)
            self.monitored = _payments(monitored, claim.dim)

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        # Date k is a hit from `thresholds[k]` on, with the line turned towards the barrier. So the
        # first hit is in period j between `ends[j + 1]` and `ends[j]`.
        levels, slopes, position, *_ = self.line.through(z)
        length = -(-self.dim // _PERIODS)
        periods, spare = -(-(self.dim - 1) // length), (1 - self.dim) % length
        with smooth():
            thresholds = (self.limits - levels[:-1]) * (self.side / slopes[:-1])
            thresholds = jnp.append(jnp.clip(thresholds, -FAR, FAR), jnp.full(spare, FAR))
        nearest = thresholds.reshape(periods, length).min(axis=1)
        ends = running(jnp.minimum, jnp.append(FAR, nearest), 0, False)

        def at_closes(dated: Float[Array, " _"]) -> Float[Array, " periods"]:
            return jnp.append(dated[length - 1 : self.dim - 2 : length], dated[self.dim - 2])

        with smooth():
            # Derivatives of a quantile divide by powers of the density, which must not underflow.
            chances = mass(ends[1:], ends[:-1])
            counts = chances > np.finfo(chances.dtype).tiny ** (1 / 3)
            x = truncated(jnp.where(counts, ends[1:], 0), jnp.where(counts, ends[:-1], 1), position)
            x = jnp.where(counts, x, jnp.where(chances > 0, ends[1:], 0.0))
            means = (
                at_closes(levels) + self.side * x * at_closes(slopes) + at_closes(self.drifts[1:])
            )
            lost = self._paid(means, at_closes(self.deviations[1:]))
            # The legs of a knock-in cancel, and their rounding would drown a remote one's value.
            plain = _value(self.payments, self.drifts[0], self.deviations[0])
            plain = jnp.where(abs(plain.sum()) > rounding_error(abs(plain).sum()), plain.sum(), 0.0)
            return plain - (chances * lost).sum()

    def _paid(
        self, means: Float[Array, " periods"], deviations: Float[Array, " periods"]
    ) -> Float[Array, " periods"]:
        """The monitored legs' mean on their half-line, where the last log growth is normal."""
        low, high, cash, units = self.monitored[..., None]
        edge = (jnp.where(self.side > 0, high, low) - means) / deviations
        growth = jnp.exp(means + deviations * deviations / 2)
        chance, tilted = cdf(self.side * edge), cdf(self.side * (edge - deviations))
        return (cash * chance + units * growth * tilted).sum(axis=0)

    def zero_variance_is_exact(self) -> Bool[Array, ""]:
        """Every sample hits, so no rare event is left unseen."""
        return np.True_


class FirstPassagePlan(PreintegratedPlan):
    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        assert isinstance(integrand, Claim)
        return FirstPassage(integrand, self.direction)

    @property
    def name(self) -> str:
        return f"Preintegrated({self.inner.name})"


def _corridor(leg: AffineLeg, dates: int) -> Float[Array, "2 dates"]:
    """The least and the most log growth on each date at which the leg pays."""
    floors, caps = leg.bounds(dates)
    return xp.log(xp.maximum(xp.stack([floors, xp.maximum(floors, caps)]), 1 / HUGE))


def _payments(legs: list[AffineLeg], dates: int) -> Payments:
    ranges = xp.stack([_corridor(leg, dates)[:, -1] for leg in legs])
    amounts = xp.asarray([[leg.amount.constant, leg.amount.weights.sum()] for leg in legs])
    return xp.vstack([ranges.T, amounts.T * xp.stack([leg.weight for leg in legs])])


def _value(
    payments: Payments, mean: Float[Array, ""], deviation: Float[Array, ""]
) -> Float[Array, " legs"]:
    """Each leg's mean, where the last log growth is normal."""
    low, high = (payments[:2, None] - mean) / deviation - jnp.array([[0.0], [deviation]])
    factors = jnp.stack([1.0, jnp.exp(mean + deviation * deviation / 2)])[:, None]
    return (payments[2:] * factors * mass(low, high)).sum(axis=0)
