"""What the coefficients of affine legs prove of their boundaries, with no sample drawn."""

from __future__ import annotations  # or each call builds its inner functions' array types again

import numpy as np
from jaxtyping import Bool, Int

from jaxsdmc.methods.preintegration.terms import HUGE, AffineLeg, Terms
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.types import Array

_LEVEL = 1e-6  # a slope below this share of a condition's whole movement counts as none
_NEGLIGIBLE = 12.0  # standard deviations


def misses_a_boundary(legs: list[AffineLeg], slopes: Array, reach: Array) -> Bool[Array, ""]:
    """Whether the terms of some random condition all grow alike, so that its sign never changes."""

    def is_missed(c: Terms) -> Bool[Array, ""]:
        tie_break = abs(c.constant) < np.finfo(float_dtype()).tiny ** 0.5
        signs = xp.concatenate([c.weights, xp.where(tie_break, 0.0, c.constant)[..., None]], -1)
        rates = xp.broadcast_to(c.read(slopes), c.weights.shape)
        rates = xp.concatenate([rates, 0 * signs[..., :1]], -1)
        spread = sum(xp.where(signs != 0, r, -np.inf).max(axis=-1) for r in (rates, -rates))
        moves = ((c.weights != 0) * c.read(reach)).sum(axis=-1)
        opposed = (signs > 0).any(axis=-1) & (signs < 0).any(axis=-1)
        return (opposed & (spread < _LEVEL * moves / max(c.weights.shape[-1], 1))).any()

    missed = [is_missed(c) for leg in legs for c in leg.conditions + leg.survival]
    return xp.asarray([False, *missed]).any()


def live_boundaries(leg: AffineLeg, origin: Array, deviations: Array) -> Int[Array, ""]:
    """How many of a leg's conditions fail on more than a negligible share of what paths pay."""
    widest = deviations * (_NEGLIGIBLE + deviations.max())
    floors, caps = (xp.exp(xp.minimum(origin + by, np.log(HUGE))) for by in (-widest, widest))
    worst = [
        c.constant + c.weigh(xp.where(c.weights > 0, c.read(floors), c.read(caps)))
        for c in leg.conditions + leg.survival
    ]
    return xp.asarray([0, *((each < 0).sum() for each in worst)]).sum()


def is_known(legs: list[AffineLeg], origin: Array, reach: Array) -> Bool[Array, ""]:
    """Whether every leg reads nothing of the path, or has a condition that no path meets, given
    those on single dates."""

    def is_dead(leg: AffineLeg) -> Bool[Array, ""]:
        floors, caps = leg.bounds(len(origin))
        floors = xp.maximum(floors, xp.where(reach == 0, xp.exp(origin), 0.0))
        caps = xp.minimum(caps, xp.where(reach == 0, xp.exp(origin), HUGE))
        best = [
            c.constant + c.weigh(xp.where(c.weights > 0, c.read(caps), c.read(floors)))
            for c in leg.conditions
        ]
        return xp.asarray([(floors > caps).any(), *((each < 0).any() for each in best)]).any()

    def is_fixed(leg: AffineLeg) -> Bool[Array, ""]:
        terms = (leg.amount, *leg.conditions, *leg.survival)
        return ~xp.asarray([each.weights.any() for each in terms]).any() | ~leg.weight.any()

    return xp.asarray([is_fixed(leg) | is_dead(leg) for leg in legs]).all()
