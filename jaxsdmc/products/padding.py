"""Padding a product's dates to one of a few sizes, so that many products share compiled code.

To compiled code a call and a put, or 12 fixings and 13, are different programs. Here they become
different numbers. What is paid stays with each product's own `legs`.
"""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsdmc.core.checks import instance
from jaxsdmc.core.claim import asset_shape
from jaxsdmc.core.dates import Continuously, Dates, cut, is_after, timeline
from jaxsdmc.core.model import Model
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.core.trees import changed, parts
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.asian import Asian
from jaxsdmc.products.barrier import Barrier
from jaxsdmc.products.digital import Digital
from jaxsdmc.products.european import European
from jaxsdmc.products.lookback import Lookback
from jaxsdmc.products.option import Option

T = TypeVar("T", bound=Product)
Times = Float[np.ndarray, " size"]

SIZES = (1, 4, 16, 64, 128, 256, 512)
"""Small sizes lie far apart, since there sampling costs less than compiling does."""

# With 16 as well, a mixed book of 1,000 trades lost more in compiling than it saved in sampling.
_BATCH_SIZES = (1, 64, 128, 256, 512)


def padded(model: Model, product: Product) -> Product:
    """A product that is worth the same under the model, and has one of a few shapes.

    On one asset, Asians, discrete barriers and lookbacks get idle dates between their own, up to
    the next of `SIZES`, and call or put, up or down, become numbers. Any other product is returned
    as it is. So is every product if the model was given `steps`, which more dates would change.
    """
    return _padded(model, product, SIZES) or product


def batchable(model: Model, product: Product) -> Product | None:
    """`padded`, to still fewer shapes. Legs of weight 0 give a European and a digital one shape,
    and so a knock-in and a knock-out."""
    common: Any = _padded(model, product, _BATCH_SIZES)
    if isinstance(common, Barrier):
        return _in_or_out(common)
    if isinstance(common, SignedEuropean):
        return _portfolio((1.0, 0.0), common, _as_class(SignedDigital, common, cash=np.ones(())))
    if isinstance(common, SignedDigital):
        return _portfolio((0.0, 1.0), _as_class(SignedEuropean, common), common)
    return common


def shareable(model: Model, product: Product) -> Product:
    """`padded`, or a continuous barrier on one date with call or put, in or out, as numbers."""
    common: Any = padded(model, product)
    is_continuous = type(common) is Barrier and isinstance(common.monitoring, Continuously)
    if is_continuous and type(common.product) in (European, Digital) and not asset_shape(model):
        return _in_or_out(changed(common, product=_on_one_date(common.product)))
    return common


def _in_or_out(barrier: Barrier) -> Product:
    if barrier.rebate != 0:
        return barrier
    weights = (1.0, -1.0) if barrier.knock == "in" else (0.0, 1.0)
    return _portfolio(weights, barrier.product, changed(barrier, knock="out"))


def _portfolio(weights: tuple[float, ...], *products: Product) -> Product:
    return _as_class(Portfolio, products[0], products=products, weights=np.array(weights))


def _padded(model: Model, product: Product, sizes: tuple[int, ...]) -> Product | None:
    instance("model", model, Model, "sd.BlackScholes(50, 0.05, 0.3)")
    instance("product", product, Product, "sd.European(50, 1)").check()
    if asset_shape(model) or (model.stepping and model.stepping.fixed):
        return None
    has_today = any(not is_after(d.values[0], 0.0) for d in parts(product, Dates) if d)
    if (times := padded_times(timeline(product), has_today, sizes)) is None:
        return None
    # Types are compared exactly, since a subclass may read its dates in another way.
    if type(product) is Barrier:
        return _barrier(product, times)
    if type(product) is Lookback:
        return _lookback(product, times)
    return _option(product, times)


def padded_times(
    later: Float[np.ndarray, " dates"], has_today: bool, sizes: tuple[int, ...]
) -> Times | None:
    """The dates and idle ones, up to the next size. Gaps are cut into nearly equally many parts."""
    today = np.zeros(int(has_today))
    if not (len(later) and len(today) + len(later) <= sizes[-1]):
        return None
    size = next(size for size in sizes if size >= len(today) + len(later))
    reached = np.arange(len(later) + 1) * (size - len(today)) // len(later)
    return np.append(today, cut(later, np.diff(reached)))


class Portfolio(Product):
    products: tuple[Product, ...]
    weights: Float[Array, " products"]

    def prepare(self, assets: tuple[int, ...]) -> Product:
        return changed(self, products=tuple(p.prepare(assets) for p in self.products))

    def legs(self, path: Path) -> list[Leg]:
        holdings = zip(self.products, self.weights, strict=True)
        return [leg.scaled(weight) for product, weight in holdings for leg in product.legs(path)]


class Signed(Option):
    """A call whose moneyness is multiplied by `sign`, which is −1 for a put."""

    sign: Float[Array, ""]

    def moneyness(self, level: Float[Array, ""], strike: Float[Array, ""]) -> Float[Array, ""]:
        return self.sign * super().moneyness(level, strike)


class SignedEuropean(Signed, European):
    pass


class SignedDigital(Signed, Digital):
    pass


class WeightedAsian(Signed, Asian):
    """`weights` are the shares of its dates in the mean. The past is one fixing, with the rest."""

    weights: Float[Array, " size"]
    past_weight: Float[Array, ""]

    def _mean(self, parts: Iterable[Float[Array, " _"]]) -> Float[Array, ""]:
        past, coming = parts
        # The weight of 0 on an idle date must not meet the logarithm of an absorbed price.
        coming = jnp.where(self.weights > 0, coming, 0.0)
        return self.past_weight * past[0] + matmul(coming, self.weights)


def _option(option: Any, times: Times) -> Product | None:
    if type(option) in (European, Digital):
        return _on_one_date(option)
    # A known average stays a constant. As weights of 0 on the path it would pass for random.
    if type(option) is not Asian or not len(timeline(option.times)):
        return None
    past, count = option.past_fixings, len(option.times) + len(option.past_fixings)
    fixed = past if len(past) else np.ones(1)
    mean = xp.exp(xp.mean(xp.log(fixed))) if option.average == "geometric" else xp.mean(fixed)
    return _signed(
        WeightedAsian,
        option,
        times=Dates(times),
        weights=occurrences(option.times, times) / count,
        past_fixings=mean[None],
        past_weight=np.asarray(len(past) / count),
    )


def _on_one_date(option: Option) -> Product:
    return _signed(SignedEuropean if type(option) is European else SignedDigital, option)


def _signed(kind: type[T], option: Option, **changes: Any) -> T:
    sign = np.asarray(1.0 if option.kind == "call" else -1.0)
    return _as_class(kind, option, kind="call", sign=sign, **changes)


def _as_class(cls: type[T], product: Product, /, **changes: Any) -> T:
    """A `cls` with these fields, and the others from `product`, which has been checked."""
    other, values = object.__new__(cls), vars(product) | changes
    vars(other).update({field.name: values[field.name] for field in fields(cls)})
    return other


class Distances(Product):
    """`product`, with `scales · price + offsets` as what a barrier on it monitors.

    That is the distance to each level, at most 0 where it is hit, and 1 on an idle date.
    """

    product: Product
    scales: Float[Array, "size *sides"]
    offsets: Float[Array, "size *sides"]

    def legs(self, path: Path) -> list[Leg]:
        return self.product.legs(path)

    def underlying(self, values: Float[Array, " size"]) -> Float[Array, "size *sides"]:
        return values.reshape(-1, *[1] * (self.scales.ndim - 1)) * self.scales + self.offsets


def _barrier(barrier: Any, times: Times) -> Product | None:
    if not (isinstance(barrier.monitoring, Dates) and (option := _option(barrier.product, times))):
        return None
    monitored = occurrences(barrier.monitoring, times) > 0
    sides = [
        xp.stack([monitored * side, xp.where(monitored, -side * level, 1.0)])
        for side, level in ((1.0, barrier.lower), (-1.0, barrier.upper))
        if level is not None
    ]
    distances = Distances(option, *(sides[0] if len(sides) == 1 else xp.stack(sides, axis=-1)))
    changes = {"monitoring": Dates(times), "lower": np.asarray(0.0), "upper": None}
    return changed(barrier, product=distances, **changes)


class Repeating(Product):
    """A product that sees on step `k` the price of step `sources[k]`."""

    product: Product
    sources: Int[Array, " steps"]

    def prepare(self, assets: tuple[int, ...]) -> Product:
        return Repeating(self.product.prepare(assets), self.sources)

    def legs(self, path: Path) -> list[Leg]:
        seen = jnp.asarray(path.values)[self.sources]
        return self.product.legs(eqx.tree_at(lambda path: path.values, path, seen))


def _lookback(lookback: Any, times: Times) -> Product | None:
    """An idle date repeats the next of the product's own, which moves no extreme."""
    if not isinstance(lookback.monitoring, Dates):
        return None
    if not (monitored := occurrences(lookback.monitoring, times) > 0)[-1]:
        return None
    own = np.flatnonzero(monitored[times > 0])
    sources = own[np.searchsorted(own, np.arange(own[-1] + 1))].astype(np.int32)
    terms = (lookback.kind, lookback.strike, lookback.running_extreme)
    return Repeating(Lookback(times[-1], times, *terms), sources)


def occurrences(dates: Dates, times: Times) -> Int[np.ndarray, " size"]:
    """How many of `dates` fall on each of `times`."""
    nearest = np.searchsorted((times[:-1] + times[1:]) / 2, np.asarray(dates))
    return np.bincount(nearest, minlength=len(times))
