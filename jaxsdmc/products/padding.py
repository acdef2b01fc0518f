"""Padding a product's dates to one of a few sizes, so that many products share compiled code."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsdmc.core.checks import instance
from jaxsdmc.core.claim import asset_shape
from jaxsdmc.core.dates import Dates, cut
from jaxsdmc.core.model import Model
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.tracers import on_host
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.barrier import Barrier
from jaxsdmc.products.lookback import Lookback
from jaxsdmc.products.term_sheet import Exercise, TermSheet, dates_of, occurrences, term_sheet

SIZES = (1, 4, 16, 64, 128, 256, 512)
"""Small sizes lie far apart, since there sampling costs less than compiling does."""


def padded(model: Model, product: Product) -> Product:
    """A product that is worth the same under the model, and has one of a few shapes.

    On one asset, Asians, discrete barriers and lookbacks get idle dates between their own, up to
    the next of `SIZES`, and call or put, up or down, become numbers. Any other product is returned
    as it is. So is every product if the model was given `steps`, which more dates would change.
    """
    instance("model", model, Model, "sd.BlackScholes(50, 0.05, 0.3)")
    product = on_host(instance("product", product, Product, "sd.European(50, 1)"))
    if asset_shape(on_host(model)) or (model.stepping and model.stepping.fixed):
        return product
    own = dates_of(product)
    if not 0 < len(own) <= SIZES[-1] or own[-1] == 0:
        return product
    times = _filled(own, next(size for size in SIZES if size >= len(own)))
    if (sheet := term_sheet(product, times)) is not None:
        return _from_sheet(sheet)
    if type(product) is Lookback and isinstance(product.monitoring, Dates):
        return _padded_lookback(product, times)
    return product


def _filled(times: Float[np.ndarray, " dates"], size: int) -> Float[np.ndarray, " size"]:
    """`times`, with each gap cut into nearly the same number of equal parts."""
    today, later = times[times == 0], times[times > 0]
    reached = np.arange(len(later) + 1) * (size - len(today)) // len(later)
    return np.append(today, cut(later, np.diff(reached)))


class Standard(Product):
    """An `Exercise`, paid on the last date.

    A barrier on it watches `scales · price + offsets`, which is at most 0 where a level is hit, and
    1 on an idle date.
    """

    times: Dates
    maturity: Dates
    exercise: Exercise
    scales: Float[Array, "dates sides"] | None = None
    offsets: Float[Array, "dates sides"] | None = None

    def legs(self, path: Path) -> list[Leg]:
        sign, strike, weights, past, geometric, cash = self.exercise
        average = final = path.at(self.maturity)
        if weights is not None:
            prices = path.at(self.times)
            # An idle date has weight 0, which must not meet the logarithm of an absorbed price.
            terms = jnp.log(jnp.where(weights > 0, prices, 1.0)) if geometric else prices
            average = past + matmul(terms, weights)
            average = jnp.exp(average) if geometric else average
        gain = sign * (final - average if strike is None else average - strike)
        return [Leg(gain if cash is None else cash, conditions=gain, paid=self.maturity)]

    def underlying(self, values: Float[Array, " dates"]) -> Float[Array, "dates ..."]:
        if self.scales is None or self.offsets is None:
            return values
        return values.reshape(-1, *[1] * (self.scales.ndim - 1)) * self.scales + self.offsets


def _from_sheet(sheet: TermSheet) -> Product:
    times, exercise, barrier, watched = sheet
    terms = (Dates(times), Dates(times[-1]), exercise)
    if barrier is None:
        return Standard(*terms)
    levels = [(1.0, barrier.lower), (-1.0, barrier.upper)]
    sides = [
        (watched * side, np.where(watched, -side * level, 1.0))
        for side, level in levels
        if level is not None
    ]
    scales, offsets = sides[0] if len(sides) == 1 else np.stack(sides, axis=-1)
    option = Standard(*terms, scales, offsets)
    knock, rebate = barrier.knock, barrier.rebate
    return Barrier(option, times, lower=0.0, knock=knock, rebate=rebate)  # type: ignore[arg-type]


class Repeating(Product):
    """A product that sees on step `k` the price of step `sources[k]`."""

    product: Product
    sources: Int[Array, " steps"]

    def prepare(self, assets: tuple[int, ...]) -> Product:
        return Repeating(self.product.prepare(assets), self.sources)

    def legs(self, path: Path) -> list[Leg]:
        seen = jnp.asarray(path.values)[self.sources]
        return self.product.legs(eqx.tree_at(lambda path: path.values, path, seen))


def _padded_lookback(product: Lookback, times: Float[np.ndarray, " size"]) -> Product:
    """An idle date repeats the next of the product's own, which moves no extreme."""
    assert isinstance(product.monitoring, Dates)
    seen = occurrences(product.monitoring, times) > 0
    if not seen[-1]:
        return product
    own = np.flatnonzero(seen[times > 0])
    sources = own[np.searchsorted(own, np.arange(own[-1] + 1))].astype(np.int32)
    terms = (product.kind, product.strike, product.running_extreme)
    return Repeating(Lookback(times[-1], times, *terms), sources)  # type: ignore[arg-type]
