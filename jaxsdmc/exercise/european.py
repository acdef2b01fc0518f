"""The European's value on an exercise date: in closed form, or as a lower bound.

Types are compared exactly, since a subclass may pay something else.
"""

import math
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.claim import total
from jaxsdmc.core.dates import Dates, Slots
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Product
from jaxsdmc.core.trees import map_parts
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.arrays import float_dtype, safe_sqrt
from jaxsdmc.numerics.normal import FAR, cdf
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.basket import Basket
from jaxsdmc.products.bond import BondOption
from jaxsdmc.products.digital import Digital
from jaxsdmc.products.european import European
from jaxsdmc.products.rainbow import BestOf, WorstOf

Vanilla = European | Digital

_ROUNDINGS = 16  # units of the last place, by which two amounts may differ and be the same


def has_closed_form(product: Product, path: Path) -> TypeGuard[Vanilla]:
    return path.lognormal and type(product) in (European, Digital)


def is_convex(product: Product) -> bool:
    """Whether the payoff is known to be convex in the assets, and to grow at most linearly."""
    if type(product) is BestOf or type(product) is WorstOf:
        return product.kind == ("call" if type(product) is BestOf else "put")
    return type(product) in (European, Basket)


def on_first_step(product: Product) -> Product:
    """The product, reading a path of one step that ends at its maturity."""
    return map_parts(lambda dates: Slots(np.ones(np.shape(dates))), Dates, product)


def payoffs(product: Product, values: Float[Array, "n *assets"]) -> Float[Array, " n"]:
    """What a product that reads only the assets' final values pays on each of these."""

    def paid(value: Float[Array, "*assets"]) -> Float[Array, ""]:
        path = Path(jnp.ones(1), value, value[None], jnp.ones(1))
        return jnp.maximum(total(on_first_step(product).legs(path)), 0.0)

    return jax.vmap(paid)(values)


def log_moneyness(option: Vanilla, prices: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """`log(prices / strike)`, with 1 in place of a strike that is not positive."""
    with smooth():
        return jnp.log(jnp.maximum(prices / _unit(option), math.exp(-_log_range())))


def price_at(option: Vanilla, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The price whose log moneyness is `x`, short of overflow."""
    with smooth():
        return _unit(option) * jnp.exp(jnp.minimum(x, _log_range()))


def _unit(option: Vanilla) -> Float[Array, ""]:
    return jnp.where(option.strike > 0, option.strike, 1.0)


def _log_range() -> float:
    return 0.8 * math.log(np.finfo(float_dtype()).max)


def black(
    option: Vanilla, x: Float[Array, "*n"], variance: Float[Array, "*#n"]
) -> Float[Array, "*n"]:
    """The undiscounted value by Black's formula, where the forward's log moneyness is `x`."""
    sign, strike = (1.0 if option.kind == "call" else -1.0), option.strike
    with smooth():
        forward, deviation = price_at(option, x), safe_sqrt(variance)
        certain = (deviation == 0) | (strike <= 0)
        d2 = x / jnp.where(certain, 1.0, deviation) - deviation / 2
        d2 = jnp.where(certain, jnp.where(forward >= strike, FAR, -FAR), d2)
        if isinstance(option, Digital):
            return jnp.maximum(option.cash, 0.0) * cdf(sign * d2)
        return sign * (forward * cdf(sign * (d2 + deviation)) - strike * cdf(sign * d2))


def excess(payoff: Float[Array, "*n"], continuation: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """`payoff − continuation`, less a margin so that rounding never triggers exercise."""
    return payoff * (1 - _ROUNDINGS * np.finfo(float_dtype()).eps) - continuation


def from_today(series: Float[Array, "steps *rest"], dates: Dates) -> Float[Array, "dates *rest"]:
    """A series that is 0 today, on these dates."""
    return jnp.concatenate([jnp.zeros((1, *series.shape[1:])), series])[np.asarray(dates, int)]


def least_value(product: Product, path: Path, dates: Dates) -> Float[Array, " periods"]:
    """A lower bound on the European's value on each date but the last: 0 where none is known.

    It is the value itself where that has a closed form. Otherwise, by Jensen's inequality, a convex
    payoff is worth at least what it would pay on the forwards.
    """
    values, discounts = path.at(dates)[:-1], path.discount(dates)
    if type(product) is BondOption and path.bond_price is not None:
        times, prices = path.time(dates), jax.vmap(path.bond_price, (0, 0, None))
        cash, bond = (prices(values, times[:-1], times[-1] + wait) for wait in (0, product.tenor))
        return jnp.maximum(product.moneyness(bond, product.strike * cash), 0.0)
    if path.carry is None or not len(values):
        return jnp.zeros(len(values))
    carry, discount = from_today(path.carry, dates), discounts[-1] / discounts[:-1]
    growth = carry[-1] - carry[:-1]
    if has_closed_form(product, path):
        assert path.variances is not None
        variances = from_today(path.variances.cumsum(), dates)
        x = log_moneyness(product, values) + growth
        return discount * black(product, x, variances[-1] - variances[:-1])
    if is_convex(product):
        return discount * payoffs(product, values * jnp.exp(growth))
    return jnp.zeros(len(values))
