"""The kernels. In both, `log S = origin + slopes · (z @ loadings + x)` for a further normal `x`."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.normal import FAR, cdf, mass, truncated
from jaxsdmc.numerics.roots import single_crossing, sum_crossing
from jaxsdmc.numerics.types import Array


class Integrated(AbstractIntegrand):
    """A term sheet's mean over `x`.

    The slopes are positive, so the barriers leave one interval of `x`, and the strike a half-line.

    Attributes:
        gain: The weights of the last prices in the exercise condition, and then its constant.
        amount: The same for the discounted payment.
        limits: The `z @ loadings + x` at which each date hits its lower and its upper level.
        rebates: What is paid for a hit by each date, and then what is paid in any case.
    """

    origin: Float[Array, " size"]
    slopes: Float[Array, " size"]
    loadings: Float[Array, "size size"]
    gain: Float[Array, " read+1"]
    amount: Float[Array, " read+1"]
    limits: Float[Array, "2 size"] | None
    rebates: Float[Array, " size+1"] | None
    knock_in: Bool[Array, ""]
    exact: Bool[Array, ""]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        shifts = matmul(z, self.loadings)
        read = slice(1 - len(self.gain), None)
        slopes = self.slopes[read]
        levels = self.origin[read] + slopes * shifts[read]
        if len(slopes) == 1:
            root, side = single_crossing(self.gain[1], self.gain[0], levels[0], slopes[0])
        else:
            root, side = sum_crossing(self.gain[-1], self.gain[:-1], levels, slopes)
        # Against the normal density, exp(slope · x) is that density again, moved by the slope.
        forwards = self.amount[:-1] * jnp.exp(levels + slopes * slopes / 2)
        if self.limits is None:
            chances = cdf(side * (slopes - root))
            return (forwards * chances).sum() + self.amount[-1] * cdf(-side * root)

        lows, highs = self.limits - shifts
        low, high = lows.max(), highs.min()
        high = jnp.maximum(low, high)
        # A knock-out pays on one interval, and a knock-in on the two outside it.
        outside, inside = jnp.array([[-FAR, low], [high, FAR]]), jnp.array([[low, high], [0, 0]])
        exercised = jnp.where(side > 0, root, -FAR), jnp.where(side > 0, FAR, root)
        starts, ends = jnp.clip(jnp.where(self.knock_in, outside, inside), *exercised).T[..., None]
        means = jnp.append(slopes, 0.0)
        value = (jnp.append(forwards, self.amount[-1]) * mass(starts - means, ends - means)).sum()
        if self.rebates is None:
            return value
        hit = jnp.minimum(cdf(lax.cummax(lows)) + cdf(-lax.cummin(highs)), 1.0)
        return value + (hit * self.rebates[:-1]).sum() + self.rebates[-1]

    def zero_variance_is_exact(self) -> Bool[Array, ""]:
        return self.exact


class StoppedAtHit(AbstractIntegrand):
    """One barrier on the final price: the chance of a hit, times Black's formula at the first one.

    `x` is drawn from `z[0]`, given a hit. That suits a barrier that lies away from the money, where
    few paths hit it and come back. A knock-out is the plain option less the knock-in.

    Attributes:
        forwards: The log forward price from each date, where `z` and `x` are 0.
        limits: The `z @ loadings + x` from which each date is a hit.
        deviations: The standard deviation of the log return from each date to maturity.
        rebates: What a first hit on each date adds, and then what is paid in any case.
        today: Today's log forward price and deviation.
        terms: The sign, the log strike, and the discounted units of the asset and of cash that
            exercise pays.
    """

    forwards: Float[Array, " size"]
    slopes: Float[Array, " size"]
    loadings: Float[Array, "size size"]
    limits: Float[Array, " size"]
    deviations: Float[Array, " size"]
    rebates: Float[Array, " size+1"]
    today: Float[Array, "2"]
    terms: Float[Array, "4"]
    knock_in: Bool[Array, ""]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        shifts = matmul(z, self.loadings)
        thresholds = self.limits - shifts
        lowest = jnp.clip(thresholds.min(), -FAR, FAR)
        x = truncated(lowest, jnp.asarray(FAR), z[0])
        hit = jnp.where(thresholds <= x, np.arange(self.dim, dtype=np.int32), self.dim - 1).min()

        forward = self.forwards[hit] + self.slopes[hit] * (shifts[hit] + x)
        option = self._black(forward, self.deviations[hit])
        change = jnp.where(self.knock_in, option, -option) + self.rebates[hit]
        unhit = jnp.where(self.knock_in, 0.0, self._black(*self.today)) + self.rebates[-1]
        chance = cdf(-lowest)
        return unhit + jnp.where(chance > 0, chance * change, 0.0)

    def _black(self, forward: Float[Array, ""], deviation: Float[Array, ""]) -> Float[Array, ""]:
        sign, log_strike, units, cash = self.terms
        d = sign * ((forward - log_strike) / deviation - deviation / 2)
        return units * jnp.exp(forward) * cdf(d + sign * deviation) + cash * cdf(d)

    def zero_variance_is_exact(self) -> Bool[Array, ""]:
        """Every sample hits, so no rare event is left to hide."""
        return np.True_
