"""An affine leg's mean over a normal `x`, where growth is `exp(levels + slopes · x)`."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.methods.preintegration.terms import AffineLeg, Terms, sums_in
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.normal import FAR, cdf, mass
from jaxsdmc.numerics.roots import HalfLine, orientation, single_crossing, sum_crossing
from jaxsdmc.numerics.types import Array

Path = Float[Array, " entries"]


def leg_integral(leg: AffineLeg, levels: Path, slopes: Path) -> Float[Array, ""]:
    chance = _chance_of_paying(leg, levels, slopes)
    amount = leg.amount
    level, slope = amount.read(levels), amount.read(slopes)
    # Against the normal density, exp(slope · x) is that density again, moved by the slope.
    means = jnp.exp(level + slope * slope / 2) * chance(slope)
    return (leg.weight * (amount.constant * chance(0.0)[..., 0] + amount.weigh(means))).sum()


def crosses_once(legs: list[AffineLeg], slopes: Path) -> Bool[Array, ""]:
    """Whether every condition is sure to hold on a half-line."""
    sums = sums_in(legs)
    found = [orientation(each.constant, each.weights, slopes)[1].all() for each in sums]
    return xp.asarray([True, *found]).all()


def _chance_of_paying(leg: AffineLeg, levels: Path, slopes: Path) -> Callable[..., Array]:
    """The probability of each payment, as a function of the normal's mean along a new last axis."""
    whole = [_half_lines(each, levels, slopes) for each in leg.conditions if each.constant.size]
    if leg.boundaries == 1 and whole:
        root, side = (each.reshape(1) for each in whole[0])
        return lambda mean: cdf(side * (mean - root))
    if leg.boundaries == 0:
        return lambda mean: jnp.ones(1)

    low, high = jnp.asarray(-FAR), jnp.asarray(FAR)
    for lows, highs in map(HalfLine.ends, whole):
        low, high = jnp.maximum(low, lows.max()), jnp.minimum(high, highs.min())
    for each in leg.survival:
        lows, highs = (e.reshape(len(e), -1) for e in _half_lines(each, levels, slopes).ends())
        low = jnp.maximum(low, lax.cummax(lows.max(axis=1)))
        high = jnp.minimum(high, lax.cummin(highs.min(axis=1)))
    low, high = low[..., None], jnp.maximum(low, high)[..., None]
    return lambda mean: mass(low - mean, high - mean)


def _half_lines(condition: Terms, levels: Path, slopes: Path) -> HalfLine:
    """Where each element of a condition holds."""
    if condition.is_sum:
        solve = partial(sum_crossing, levels=levels, slopes=slopes)
        return HalfLine(
            *jnp.vectorize(solve, signature="(),(n)->(),()")(condition.constant, condition.weights)
        )
    term = (condition.weights, condition.read(levels), condition.read(slopes))
    weight, level, slope = (each.sum(axis=-1) for each in term)
    return single_crossing(condition.constant, weight, level, slope)
