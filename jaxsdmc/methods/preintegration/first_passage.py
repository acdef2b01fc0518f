"""Conditional Monte Carlo at the first passage of a discrete barrier.

A barrier on the far side from the money matters only on rare paths, which hit it and come back.
A leg with such a barrier is worth `E[g(X_T)] − P(τ < T) · E[E[g(X_T) | X_τ] | τ < T]`, where `g`
is what it pays on the last date. Of that, only the log price `X_τ` at the first hit is sampled.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import rounding_error
from jaxsdmc.methods.preintegration.closed_form import ClosedForm
from jaxsdmc.methods.preintegration.expansion import Expansion, expand
from jaxsdmc.methods.preintegration.line import Section
from jaxsdmc.methods.preintegration.terms import AffineLeg
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.normal import FAR, cdf, mass, truncated
from jaxsdmc.numerics.types import Array

_DISTANT = 0.5  # standard deviations; nearer, a knock-out is a small part of the plain option


def must_come_back(expansion: Expansion) -> Bool[Array, ""]:
    """Whether the log path is a random walk, and the legs pay on its last price, subject to one
    barrier that a paying path must turn back from: a knock-in, or a distant knock-out."""
    legs, origin, loadings = expansion
    terms = [each for leg in legs for each in (leg.amount, *leg.conditions)]
    monitored = [leg for leg in legs if any(c.weights.ndim > 1 for c in leg.conditions)]
    simple = not any(leg.survival for leg in legs) and not any(each.is_sum for each in terms)
    if loadings is None or not (simple and monitored and len(loadings) == len(origin) > 1):
        return np.False_
    steps, last = xp.diagonal(loadings), len(origin) - 1
    holds = [(steps > 0).all(), (loadings == xp.triu(steps[:, None] + 0 * origin)).all()]
    holds += [(each.read(np.arange(last + 1)) == last).all() for each in terms if each.is_scalar]

    # The strike and the barrier bound the price from the same side.
    conditions = [c for leg in legs for c in leg.conditions if c.weights.size]
    weights = xp.concatenate([c.weights.reshape(-1) for c in conditions])
    holds.append((weights >= 0).all() | (weights <= 0).all())

    barrier = next(c for c in monitored[0].conditions if not c.is_scalar)
    level = barrier.weigh(barrier.read(xp.exp(origin)))
    live = barrier.constant * level < 0
    distances = abs(xp.log(xp.where(live, -level, 1.0) / xp.where(live, barrier.constant, 1.0)))
    distant = distances > _DISTANT * xp.sqrt((steps * steps).sum())
    clear = (barrier.constant + level > 0) & (distant | ~live)
    return xp.asarray([*holds, live.any(), clear.all() | (monitored[0].weight < 0)]).all()


class FirstPassage(ClosedForm):
    """The position along the line is drawn given a hit, and the path after the hit is integrated.

    It needs a claim of which `must_come_back` holds, and a direction that raises every log price.
    """

    origin: Float[Array, " dates"]
    remaining: Float[Array, " dates+1"]  # the standard deviation of the return to the last date

    def __init__(self, claim: Claim, direction: Float[Array, " dim"]) -> None:
        super().__init__(claim, direction, continuous=False)
        _, self.origin, loadings = expand(claim)
        assert loadings is not None
        self.remaining = xp.append(xp.sqrt(xp.cumsum(loadings[::-1, -1] ** 2))[::-1], 0.0)
        self.exact = np.True_  # every sample hits, so no rare event is left unseen

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        section = self.line.through(z)
        legs = [leg.weight * self._leg(leg, section) for leg in self.affine_legs]
        unmonitored, lost = jnp.stack(legs, axis=1)
        # The legs of a knock-in cancel, and their rounding would drown a remote barrier's value.
        cancel = abs(unmonitored.sum()) <= rounding_error(abs(unmonitored).sum())
        return jnp.where(cancel, 0.0, unmonitored.sum()) - lost.sum()

    def _leg(self, leg: AffineLeg, section: Section) -> Float[Array, "2"]:
        """Its value with no barrier before the last date, and what the hits take from that."""
        low, high = leg.corridor(self.dim)

        def payment(mean: Float[Array, ""], deviation: Float[Array, ""]) -> Float[Array, ""]:
            """Its mean, where the last log growth is normal."""
            bounds = (jnp.stack([low[-1], high[-1]]) - mean) / deviation
            forward = leg.amount.weights.sum() * jnp.exp(mean + deviation * deviation / 2)
            return leg.amount.constant * mass(*bounds) + forward * mass(*(bounds - deviation))

        unmonitored = payment(self.origin[-1], self.remaining[0])
        if all(c.is_scalar for c in leg.conditions):
            return jnp.append(unmonitored, 0.0)
        # Date k is a hit from `thresholds[k]` on, with the line turned towards the barrier.
        side = jnp.where((high[:-1] < FAR).any(), 1.0, -1.0)
        thresholds = side * (jnp.where(side > 0, high, low) - section.levels) / section.slopes
        thresholds = jnp.where(np.arange(self.dim) < self.dim - 1, thresholds, FAR)
        nearest = jnp.clip(thresholds.min(), -FAR, FAR)
        x = truncated(nearest, jnp.asarray(FAR), section.position)
        hit = jnp.where(thresholds <= x, np.arange(self.dim, dtype=np.int32), self.dim - 2).min()

        excess = section.levels[hit] + side * x * section.slopes[hit] - self.origin[hit]
        lost, chance = payment(self.origin[-1] + excess, self.remaining[hit + 1]), cdf(-nearest)
        return jnp.append(unmonitored, jnp.where(chance > 0, chance * lost, 0.0))
