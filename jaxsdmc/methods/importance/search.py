"""Fitting the proposal: a shift for each region that pays, tuned to minimise the second moment."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.product import Leg
from jaxsdmc.directions.ghs_point import SHARP, ghs_evaluations, ghs_point
from jaxsdmc.directions.smoothed_payoff import SmoothedLog
from jaxsdmc.methods.importance.mixture import ShiftedNormals
from jaxsdmc.numerics.arrays import certainly, matmul
from jaxsdmc.numerics.linalg import unit
from jaxsdmc.numerics.random import Seed, fold, normals
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled

_MOST_REGIONS = 16
_REACH = 1.5  # a shift μ covers the half-space z · μ / |μ| > |μ| − _REACH
_ROUNDS, _POINTS = 4, 2048  # of the pilot
_FLOOR = 0.05  # the share that is spread equally, since a pilot may misjudge a region


def fit_proposal(integrand: AbstractIntegrand, seed: Seed) -> tuple[ShiftedNormals, int]:
    """The proposal, and how many evaluations it took: under a transformation, how many at least."""
    proposal, regions = _fit(integrand, seed)
    used = proposal.shares > 0
    if certainly(~used.all()):  # an empty component would cost time in every sample
        proposal = ShiftedNormals(proposal.shifts[used], proposal.shares[used])
    # One search for each region, of which there is at least one, and one that finds no more.
    searches = 2 + sum(certainly(regions >= n) for n in range(2, _MOST_REGIONS))
    return proposal, searches * ghs_evaluations(integrand) + _ROUNDS * _POINTS


@compiled
def _fit(integrand: AbstractIntegrand, seed: Seed) -> tuple[ShiftedNormals, Int[Array, ""]]:
    peaks, found = _regions(integrand)
    start = ShiftedNormals(peaks, found / found.sum())
    best = lax.fori_loop(0, _ROUNDS, lambda i, old: _improved(old, integrand, fold(seed, i)), start)
    # Shifts to some regions would hide the others, so where there are too many it shifts to none.
    shares = jnp.where(found.all(), 1.0 * (np.arange(_MOST_REGIONS) == 0), best.shares)
    return ShiftedNormals(jnp.where(found.all(), 0.0, best.shifts), shares), found.sum()


class Uncovered(Transformed):
    """What `base` pays outside the half-spaces that the shifts so far cover."""

    peaks: Float[Array, "most dim"]
    found: Bool[Array, " most"]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, "..."]:
        return self.base(z) * (self._margins(z) >= 0).all()

    def legs(self, z: Float[Array, " dim"]) -> list[Leg]:
        return [leg.only_if([self._margins(z)]) for leg in self.base.legs(z)]

    def _margins(self, z: Float[Array, " dim"]) -> Float[Array, " most"]:
        short = (unit(self.peaks) * (self.peaks - z)).sum(axis=1)
        return jnp.where(self.found, short - _REACH, 1.0)


def _regions(integrand: AbstractIntegrand) -> tuple[Float[Array, "most dim"], Bool[Array, " most"]]:
    """The GHS point, then that of the payoff outside the half-spaces covered so far, and so on
    while they matter. Returns the points, and which rows hold one."""
    height = partial(SmoothedLog(integrand).objective, width=SHARP)

    def extend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        peaks, found, _ = state
        peak, count = ghs_point(Uncovered(integrand, peaks, found)), found.sum()
        # It matters if it would add more to the second moment than the highest peak does.
        distance = jnp.where(found, ((peaks - peak) ** 2).sum(axis=1), jnp.inf).min()
        gain = 2 * (height(peak) - height(peaks[0])) + distance / 2
        matters = (count == 0) | ((gain > 1) & (distance > _REACH**2))
        peaks = peaks.at[count].set(jnp.where(matters, peak, 0.0))
        return peaks, found.at[count].set(matters), matters

    def may_extend(state: tuple[Array, Array, Array]) -> Bool[Array, ""]:
        _, found, last_mattered = state
        return last_mattered & ~found.all()

    start = jnp.zeros((_MOST_REGIONS, integrand.dim)), jnp.zeros(_MOST_REGIONS, bool), np.True_
    return lax.while_loop(may_extend, extend, start)[:2]


def _improved(proposal: ShiftedNormals, integrand: AbstractIntegrand, seed: Seed) -> ShiftedNormals:
    """One Newton step on the second moment, estimated on a fresh pilot from the proposal.

    For one shift the moment's logarithm is convex (Jourdain and Lelong), with gradient
    `shift − mean` and Hessian `1 + covariance` under the pilot's squared weighted values.
    """
    w = normals(seed, jnp.arange(_POINTS, dtype=np.uint32), integrand.dim)
    z, log_weights = jax.vmap(proposal.draw)(w)
    sizes = jnp.abs(jax.vmap(integrand)(z)).reshape(_POINTS, -1).sum(axis=1)
    logs = 2 * (jnp.log(jnp.where(jnp.isfinite(sizes), sizes, 0.0)) + log_weights)
    squares = jnp.nan_to_num(jax.nn.softmax(logs))
    by_part = squares * jax.nn.softmax(jax.vmap(proposal.log_ratios)(z)).T
    moments = by_part.sum(axis=1)

    def step(shift: Array, masses: Float[Array, " points"]) -> Float[Array, " dim"]:
        masses = masses / masses.sum()
        mean, axis = matmul(masses, z), unit(shift)
        along = matmul(mean - shift, axis) * axis
        # Across the shift most of the mean is noise, so it gets James-Stein shrinkage.
        across = mean - shift - along
        noise = (integrand.dim + 3 * integrand.dim**0.5) * (masses**2).sum()
        move = along + across * jnp.maximum(1 - noise / (across**2).sum(), 0.0)
        offsets = matmul(z, unit(move)) - matmul(mean, unit(move))
        return jnp.nan_to_num(move / (1 + matmul(masses, offsets**2)))

    # For disjoint regions, optimal shares are proportional to √(second moment).
    used = proposal.shares > 0
    shares = jnp.where(moments.any(), jnp.sqrt(proposal.shares * moments), proposal.shares)
    shares = (1 - _FLOOR) * shares / shares.sum() + _FLOOR * used / used.sum()
    return ShiftedNormals(proposal.shifts + jax.vmap(step)(proposal.shifts, by_part), shares)
