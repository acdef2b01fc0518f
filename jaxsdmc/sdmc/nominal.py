"""The stored nominal values as a control variate or an importance sampling density within strata.

Both uses rest on one pilot regression, in each stratum, of the payoff on the nominal value.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.types import Array
from jaxsdmc.sdmc.evaluation import values_at
from jaxsdmc.sdmc.noise import Noise
from jaxsdmc.sdmc.order import Order
from jaxsdmc.sdmc.partition import Partition

PILOT = 16
"""Evaluations in each stratum."""

_SEEN = 0.25  # of a stratum's nominal variance: below it the slope is shrunk to the pooled one
_LEAST_UNIFORM = 1 / 16  # of the density, which bounds every weight by 16
_COIN_BITS = 12


class Regression(NamedTuple):
    """In each stratum, `payoff ≈ level + slope · (nominal − its mean)`."""

    levels: Float[Array, "strata ..."]
    slopes: Float[Array, "strata ..."]
    deviations: Float[Array, " strata"]  # of the residuals


def regress(
    noise: Noise, order: Order, partition: Partition, integrand: AbstractIntegrand
) -> Regression:
    steps = (np.arange(PILOT) + 0.5) / PILOT
    ranks = partition.edges[:-1, None] + (partition.sizes[:, None] * steps).astype(np.int32)
    sampled = values_at(noise, integrand, order.indices[ranks.reshape(-1)])
    shape = (len(ranks), *sampled.shape[1:])
    y = xp.where(xp.isfinite(sampled), sampled, 0.0).reshape(*ranks.shape, -1)
    x = (order.values[ranks] - partition.means[:, None])[..., None]
    dx, dy = (each - each.mean(axis=1, keepdims=True) for each in (x, y))
    seen, covariance = (dx * dx).mean(axis=1), (dx * dy).mean(axis=1)

    def ratio(top: Array, bottom: Array) -> Array:
        return top / xp.where(bottom > 0, bottom, np.inf)

    common = ratio(covariance.sum(axis=0), seen.sum())
    unseen = xp.maximum(_SEEN * partition.variances[:, None] - seen, 0.0)
    slopes = ratio(covariance + unseen * common, seen + unseen)
    levels = (y - slopes[:, None] * x).mean(axis=1)
    deviations = xp.sqrt(((dy - slopes[:, None] * dx) ** 2).mean(axis=1).sum(axis=1))
    return Regression(levels.reshape(shape), slopes.reshape(shape), deviations)


def uniform_between(
    words: UInt32[Array, "n 2"], low: Int[Array, " n"], stop: Int[Array, " n"]
) -> Int[Array, " n"]:
    """Whole numbers from `low` to below `stop`.

    They are the top word of a 64-bit fraction times the span. With 32 random bits, some of a
    million paths would be drawn more often than others by parts in ten thousand.
    """
    span = (stop - low).astype(np.uint32)
    first, second = words[:, 0], words[:, 1]
    middle = first * span
    carry = middle + _top_of_product(second, span) < middle
    return low + (_top_of_product(first, span) + carry).astype(low.dtype)


def _top_of_product(a: UInt32[Array, " n"], b: UInt32[Array, " n"]) -> UInt32[Array, " n"]:
    """The high word of `a · b`, without the 64-bit integers that JAX may lack."""
    (a1, a0), (b1, b0) = ((each >> 16, each & 0xFFFF) for each in (a, b))
    inner = a1 * b0 + (a0 * b0 >> 16)
    return a1 * b1 + (inner >> 16) + (a0 * b1 + (inner & 0xFFFF) >> 16)


def tickets(order: Order, partition: Partition) -> UInt32[np.ndarray, " size+1"]:
    """The cumulative integer weight below each rank. A path's is proportional to `|nominal|`.

    Integers make a path's probability exactly what its likelihood ratio assumes, in any precision.
    """
    sizes, magnitudes = partition.sizes, np.abs(order.values, dtype=np.float64)
    means = np.add.reduceat(magnitudes, partition.edges[:-1]) / sizes
    magnitudes += np.repeat(means == 0, sizes)
    magnitudes *= np.repeat(2**31 / len(magnitudes) / np.where(means == 0, 1.0, means), sizes)
    return np.append(np.uint32(0), np.rint(magnitudes).astype(np.uint32).cumsum(dtype=np.uint32))


class Density(eqx.Module):
    """In each stratum, a mixture of the uniform density and one proportional to `|nominal|`.

    Attributes:
        tickets: The cumulative integer weights of the paths.
        uniform: The weight of the uniform density in each stratum.
    """

    tickets: UInt32[Array, " size+1"]
    uniform: Float[Array, " strata"]

    def __init__(self, tickets: Array, partition: Partition, fit: Regression) -> None:
        """The mixture that is proportional to the fitted payoff, as far as that is safe."""
        levels, slopes = (each.reshape(len(each), -1).sum(axis=1) for each in fit[:2])
        explained = slopes * partition.means / xp.where(levels == 0, np.inf, levels)
        uniform = xp.clip(1 - explained, _LEAST_UNIFORM, 1.0)
        self.tickets = tickets
        self.uniform = xp.round(uniform * 2**_COIN_BITS) / 2**_COIN_BITS

    def draw(
        self, words: UInt32[Array, "n 3"], stratum: Int[Array, " n"], edges: Int[Array, " _"]
    ) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
        """A rank in each sample's stratum, and the uniform density over this one there."""
        first, stop, uniform = edges[stratum], edges[stratum + 1], self.uniform[stratum]
        low, high = self.tickets[first], self.tickets[stop]
        ticket = uniform_between(words[:, :2], low, high)
        holder = jnp.searchsorted(self.tickets, ticket, side="right") - 1
        heads = words[:, 2] >> (32 - _COIN_BITS) < uniform * 2**_COIN_BITS
        ranks = jnp.where(heads, uniform_between(words[:, :2], first, stop), holder)
        weight = (self.tickets[ranks + 1] - self.tickets[ranks]).astype(float)
        relative = weight * (stop - first).astype(float) / (high - low).astype(float)
        return ranks, 1 / (uniform + (1 - uniform) * relative)
