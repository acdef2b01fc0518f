"""A control variate that removes the heavy tail of a payoff that grows with the assets.

Where the log price has a large variance, much of a call's value comes from paths too rare to be
sampled, so no regression can fit them. Deep in the money, though, the option is a known number of
shares. Its value less theirs is bounded, as by put-call parity, and their gains have mean 0.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.dates import Dates
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Product
from jaxsdmc.exercise.european import excess, from_today, is_convex, payoffs
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.types import Array

_HUGE = 1e24  # a price beside which any strike is lost in rounding
_HEAVY = math.exp(-1 / 8)  # E √X for a lognormal X of mean 1 and log standard deviation 1


class TailHedge(NamedTuple):
    """The holding over each period. Both amounts are as of the period's start."""

    cost: Float[Array, "*paths n"]
    proceeds: Float[Array, "*paths n"]  # their mean is the cost

    def is_needed(self) -> Bool[Array, ""]:
        """Whether the holding's growth `X` is heavy-tailed, judged by `E √X`, which is not."""
        invested = self.cost > 0
        growth = jnp.where(invested, self.proceeds / jnp.where(invested, self.cost, 1.0), 1.0)
        return jnp.sqrt(growth.prod(axis=-1)).mean() < _HEAVY


def tail_hedge(product: Product, path: Path, dates: Dates) -> TailHedge:
    """The payoff's slope far out in each asset, delivered on the next date or at maturity.

    Of the two, the holder would take the one whose prepaid forward is worth more.
    """
    if path.carry is None or not (path.exact_carry and is_convex(product) and len(dates) > 1):
        return TailHedge(*jnp.zeros((2, len(dates) - 1)))
    values, carry = (x.reshape(len(x), -1) for x in (path.at(dates), from_today(path.carry, dates)))
    far = _HUGE * np.eye(values.shape[1]).reshape(-1, *path.spot.shape)
    slopes = payoffs(stop_gradient(product), jnp.asarray(far)) / _HUGE
    discounts, growth = path.discount(dates), jnp.exp(carry)
    prepaid = discounts[:, None] * growth
    best = jnp.where(excess(prepaid[1:], prepaid[-1]) > 0, prepaid[1:], prepaid[-1])
    shares = slopes * best / discounts[:-1, None]
    ratios = values / growth
    return TailHedge((shares * ratios[:-1]).sum(axis=1), (shares * ratios[1:]).sum(axis=1))
