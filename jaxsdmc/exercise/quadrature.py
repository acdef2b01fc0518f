"""The policy for a vanilla option on a lognormal asset, by backward induction on a grid.

The European's value `E` has a closed form, so only the early exercise premium is tabulated:
`c(t, S) = E[D · max(payoff − E, c)(t + 1)]`, which is never negative. The holder exercises where
`payoff − E > c`, and so never for less than the European is worth.

A price is `E` today plus the mean of the discounted `payoff − E` at exercise. Importance sampling
tilts the paths towards where the premium is earned, which may be far out in either tail. The tables
set only the decision, the tilt and the control. An error in them costs a little value or variance,
and adds no other bias.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.dates import Dates
from jaxsdmc.core.exercise import Choices
from jaxsdmc.core.path import Path
from jaxsdmc.exercise.european import (
    Vanilla,
    black,
    excess,
    from_today,
    log_moneyness,
    payoffs,
    price_at,
)
from jaxsdmc.numerics.annotations import continuous, smooth
from jaxsdmc.numerics.arrays import float_dtype, matmul, safe_sqrt, stop_gradient
from jaxsdmc.numerics.normal import cdf, pdf
from jaxsdmc.numerics.types import Array

# With these the price's loss, and the Greeks' error, are below their noise at 2^18 samples.
_NODES = 384  # of a date's grid
_POINTS = 64  # of the trapezoidal rule over one period
_REACH = 8.0  # standard deviations, of both: past them lies a probability of 1e-15
_SPARE = 1 / 16  # of the whole variance, added to each grid's, for a plan used at other spots


class Lognormal(NamedTuple):
    """One path of a lognormal asset, and its distribution, at today and each exercise date."""

    values: Float[Array, " dates"]
    shocks: Float[Array, " periods"]
    carry: Float[Array, " dates"]
    variances: Float[Array, " dates"]  # of the log price, since today
    deviations: Float[Array, " periods"]
    discounts: Float[Array, " dates"]

    @classmethod
    def of(cls, path: Path, dates: Dates) -> Self:
        assert path.shocks is not None
        assert path.carry is not None
        assert path.variances is not None
        carry, variances = (from_today(x, dates) for x in (path.carry, path.variances.cumsum()))
        deviations, discounts = safe_sqrt(path.variances), path.discount(dates)
        return cls(path.at(dates), path.shocks[:, 0], carry, variances, deviations, discounts)

    def european(
        self, option: Vanilla, date: Array | int | slice, x: Float[Array, "*n"]
    ) -> Float[Array, "*n"]:
        """The European's value on a date, or on several, at these log moneynesses."""
        growth, variance = (each[-1] - each[date] for each in (self.carry, self.variances))
        discount = self.discounts[-1] / self.discounts[date]
        return discount * black(option, x + growth, variance)


class Table(eqx.Module):
    """A function of the log moneyness, known on a uniform grid, and constant beyond its ends."""

    low: Float[Array, "*periods"]
    spacing: Float[Array, "*periods"]
    entries: Float[Array, "*periods nodes"]

    def __call__(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """The cubic through the four nearest nodes."""
        place = jnp.clip((x - self.low) / self.spacing, 1, _NODES - 3)
        node = place.astype(np.int32)
        a, b, c, d = (self.entries.at[node + i].get(mode="clip") for i in (-1, 0, 1, 2))
        t = place - node
        return b + t * (c - b + (t - 1) * (a - 2 * b + c + (t + 1) * (d - a + 3 * (b - c)) / 3) / 2)


class GridPolicy(eqx.Module):
    """When to exercise, and how to sample. The leading axis runs over the periods.

    With `P` the discounted premium at a period's end, and `z` the period's shock:

    Attributes:
        premium: `E[P]`.
        tilt: `μ = E[P z] / E[P]`, the shift of `z` that leaves no variance of first order.
        hedge: `E[P ((z − μ)² − 1)] / 2`, the coefficient of the control variate `z² − 1`.
    """

    premium: Table
    tilt: Table
    hedge: Table

    @classmethod
    def fitted(cls, option: Vanilla, asset: Lognormal, may_exercise: Bool[Array, " dates"]) -> Self:
        """By backward induction.

        The path's first shock offsets the nodes, so that policies fitted with other keys differ by
        the error of the grid.
        """
        offset, last = cdf(asset.shocks[0]), len(asset.shocks) - 1
        centres = log_moneyness(option, asset.values[0]) + asset.carry - asset.variances / 2

        def step_back(later: Table, date: Array) -> tuple[Table, Self]:
            spread = jnp.sqrt(asset.variances[date] + _SPARE * asset.variances[-1])
            nodes, spacing = _standard_grid(spread, _NODES, offset)
            spread = jnp.maximum(spread, np.finfo(float_dtype()).eps ** 0.5)
            starts = centres[date] + spread * nodes
            z, width = _standard_grid(asset.deviations[date], _POINTS, offset)
            moves = centres[date + 1] - centres[date] + asset.deviations[date] * z
            ends = (starts[:, None] + moves).reshape(-1)
            paid = payoffs(option, price_at(option, ends))
            gains = excess(paid, asset.european(option, date + 1, ends))
            gains = gains * jnp.asarray(may_exercise)[date + 1]
            earned = jnp.maximum(jnp.maximum(gains, later(ends)), 0.0) * (date < last)
            weights = asset.discounts[date + 1] / asset.discounts[date] * width * pdf(z)
            powers = jnp.stack([weights, weights * z, weights * z**2])
            mean, first, second = matmul(powers, earned.reshape(_NODES, _POINTS).T)
            tilt = first / jnp.where(mean > 0, mean, 1.0)
            columns = mean, tilt, (second - first * tilt - mean) / 2
            tables = [Table(starts[0], spread * spacing, each) for each in columns]
            return tables[0], cls(*tables)

        nothing = Table(jnp.zeros(()), jnp.ones(()), jnp.zeros(_NODES))
        return lax.scan(step_back, nothing, jnp.arange(last + 1), reverse=True)[1]

    def fits(self, observed: object) -> bool:
        return isinstance(observed, Lognormal) and observed.shocks.shape == self.tilt.low.shape

    def choices(self, option: Vanilla, asset: Lognormal, today: Float[Array, ""]) -> Choices:
        """On the tilted path, with its likelihood ratio in the discount factors.

        `today` is the European's value now.
        """
        x = log_moneyness(option, asset.values)
        with continuous():  # an adapted tilt or control does not change the mean
            shifts, premiums, holdings = self._follow(*stop_gradient((x[:-1], asset.deviations)))
        with smooth():
            tilts = jnp.diff(shifts) / jnp.where(asset.deviations > 0, asset.deviations, 1.0)
        log_ratios = -jnp.cumsum(tilts * (asset.shocks + tilts / 2))
        discounts = asset.discounts * jnp.exp(jnp.append(0.0, log_ratios))
        paid = payoffs(option, price_at(option, x + shifts))
        european = asset.european(option, slice(-1), (x + shifts)[:-1])
        with continuous():
            stops = excess(paid[:-1], jnp.maximum(european, 0.0)) > jnp.maximum(premiums, 0.0)
        return Choices(
            exercise=discounts * paid,
            european=discounts * jnp.concatenate([today[None], european[1:], paid[-1:]]),
            stops=jnp.append(stops, True),
            hedges=discounts * jnp.append(holdings * (asset.shocks**2 - 1), 0.0),
        )

    def _follow(
        self, x: Float[Array, " periods"], deviations: Float[Array, " periods"]
    ) -> tuple[Float[Array, " dates"], Float[Array, " periods"], Float[Array, " periods"]]:
        """How far the tilts have moved the log moneyness `x`, and the premium and hedge there."""

        def advance(shift: Array, period: tuple[Self, Array, Array]) -> tuple[Array, tuple]:
            tables, untilted, deviation = period
            here = untilted + shift
            shift = shift + deviation * tables.tilt(here)
            return shift, (shift, tables.premium(here), tables.hedge(here))

        shifts, premiums, holdings = lax.scan(advance, jnp.zeros(()), (self, x, deviations))[1]
        return jnp.append(0.0, shifts), premiums, holdings


def _standard_grid(
    deviation: Float[Array, ""], count: int, offset: Float[Array, ""]
) -> tuple[Float[Array, " count"], Float[Array, ""]]:
    """Equally spaced nodes for a standard normal `z`, and their spacing.

    They also cover `exp(deviation · z)`, whose mean comes from around `z = deviation`.
    """
    spacing = (2 * _REACH + deviation) / count
    return (np.arange(count) + offset) * spacing - _REACH, spacing
