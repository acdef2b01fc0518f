"""Fitting the law to a payoff: a shift for each paying region, at the least second moment."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.product import Leg
from jaxsdmc.directions.ghs_point import SHARP, ghs_evaluations, ghs_point
from jaxsdmc.directions.softened import Softened
from jaxsdmc.methods.importance.mixture import ShiftedNormals
from jaxsdmc.numerics.arrays import certainly, matmul
from jaxsdmc.numerics.linalg import unit
from jaxsdmc.numerics.random import Seed, fold, normals
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import briefly_compiled

_MOST_REGIONS = 16
_REACH = 1.5  # a shift serves the half-space that begins this far short of it
_ROUNDS, _POINTS = 4, 2048  # of the pilot
_FLOOR = 0.05  # the share that is spread equally, since a pilot may misjudge a region


def fitted_law(integrand: AbstractIntegrand, seed: Seed) -> tuple[ShiftedNormals, int]:
    """The law, and how many evaluations it took: under a transformation, how many at least."""
    law, searches = _fit(integrand, seed)
    used = law.shares > 0
    if certainly(~used.all()):  # an empty component would cost time in every sample
        law = ShiftedNormals(law.shifts[used], law.shares[used])
    counted = 2 + sum(certainly(searches > n) for n in range(2, _MOST_REGIONS))
    return law, counted * ghs_evaluations(integrand) + _ROUNDS * _POINTS


@briefly_compiled
def _fit(integrand: AbstractIntegrand, seed: Seed) -> tuple[ShiftedNormals, Int[Array, ""]]:
    peaks, found, searches, unfinished = _regions(integrand)
    law = ShiftedNormals(peaks, found / found.sum())
    law = lax.fori_loop(0, _ROUNDS, lambda i, law: _improved(law, integrand, fold(seed, i)), law)
    # Shifts to some regions would hide the others, so where there are too many it shifts to none.
    first = 1.0 * (np.arange(_MOST_REGIONS) == 0)
    shares = jnp.where(unfinished, first, law.shares)
    return ShiftedNormals(jnp.where(unfinished, 0.0, law.shifts), shares), searches


class _Search(NamedTuple):
    peaks: Float[Array, "most dim"]
    found: Bool[Array, " most"]
    count: Int[Array, ""]
    unfinished: Bool[Array, ""]


class Unserved(AbstractIntegrand):
    """What `base` pays outside the half-spaces that the shifts so far serve."""

    base: AbstractIntegrand
    peaks: Float[Array, "most dim"]
    found: Bool[Array, " most"]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, "..."]:
        return self.base(z) * (self._margins(z) >= 0).all()

    def legs(self, z: Float[Array, " dim"]) -> list[Leg]:
        return [leg.only_if([self._margins(z)]) for leg in self.base.legs(z)]

    def _margins(self, z: Float[Array, " dim"]) -> Float[Array, " most"]:
        short = (unit(self.peaks) * (self.peaks - z)).sum(axis=1)
        return jnp.where(self.found, short - _REACH, 1.0)


def _regions(integrand: AbstractIntegrand) -> _Search:
    """The GHS point, then that of what it leaves unserved, and so on while they matter."""
    log_value = Softened(integrand)

    def height(z: Float[Array, " dim"]) -> Float[Array, ""]:
        return log_value(z, SHARP) - matmul(z, z) / 2

    def extend(search: _Search) -> _Search:
        peaks, found, count, _ = search
        peak = ghs_point(Unserved(integrand.dim, integrand, peaks, found))
        # It matters if it would add more to the second moment than the highest peak does.
        distance = jnp.where(found, ((peaks - peak) ** 2).sum(axis=1), jnp.inf).min()
        gain = 2 * (height(peak) - height(peaks[0])) + distance / 2
        matters = (count == 0) | ((gain > 1) & (distance > _REACH**2))
        peaks = peaks.at[count].set(jnp.where(matters, peak, 0.0))
        return _Search(peaks, found.at[count].set(matters), count + 1, matters)

    nothing = jnp.zeros((_MOST_REGIONS, integrand.dim)), jnp.zeros(_MOST_REGIONS, bool)
    start = _Search(*nothing, jnp.int32(0), jnp.asarray(True))
    return lax.while_loop(lambda s: s.unfinished & (s.count < _MOST_REGIONS), extend, start)


def _improved(law: ShiftedNormals, integrand: AbstractIntegrand, seed: Seed) -> ShiftedNormals:
    """One step down the second moment, on a fresh pilot from the law itself.

    For one shift the moment's logarithm is convex (Jourdain and Lelong), with gradient
    `shift − mean` and Hessian `1 + covariance` under the pilot's squared weighted values.
    """
    w = normals(seed, jnp.arange(_POINTS, dtype=np.uint32), integrand.dim)
    z, log_weights = jax.vmap(law.draw)(w)
    sizes = jnp.abs(jax.vmap(integrand)(z)).reshape(_POINTS, -1).sum(axis=1)
    logs = 2 * (jnp.log(jnp.where(jnp.isfinite(sizes), sizes, 0.0)) + log_weights)
    squares = jnp.nan_to_num(jax.nn.softmax(logs))
    by_part = squares * jax.nn.softmax(jax.vmap(law.log_ratios)(z)).T
    moments = by_part.sum(axis=1)

    def step(shift: Array, masses: Float[Array, " points"]) -> Float[Array, " dim"]:
        masses = masses / masses.sum()
        mean, axis = matmul(masses, z), unit(shift)
        along = matmul(mean - shift, axis) * axis
        # Across the shift most of the mean is noise, so it is shrunk as James and Stein would.
        across = mean - shift - along
        noise = (integrand.dim + 3 * integrand.dim**0.5) * (masses**2).sum()
        move = along + across * jnp.maximum(1 - noise / (across**2).sum(), 0.0)
        offsets = matmul(z, unit(move)) - matmul(mean, unit(move))
        return jnp.nan_to_num(move / (1 + matmul(masses, offsets**2)))

    # Between regions that do not overlap, the best shares go as the roots of the second moments.
    used = law.shares > 0
    shares = jnp.where(moments.any(), jnp.sqrt(law.shares * moments), law.shares)
    shares = (1 - _FLOOR) * shares / shares.sum() + _FLOOR * used / used.sum()
    return ShiftedNormals(law.shifts + jax.vmap(step)(law.shifts, by_part), shares)
