"""The range accrual: a sum of digitals."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxsdmc.core.checks import Numbers, Requirement, numbers, optional_numbers
from jaxsdmc.core.dates import Dates
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.option import observation_dates
from jaxsdmc.products.terms import count, ordered, require_one_asset


class RangeAccrual(Product):
    """Pays, at the last of `times`, `cash` times the share of the fixings that are in the range.

    Args:
        times: The fixings to come.
        lower: The lowest price that is in the range.
        upper: The highest price that is in the range.
        cash: What is paid if every fixing is in the range.
        past_in_range: How many fixings so far were in the range.
        past_out_of_range: How many were not. Both count in the share like any other.
    """

    times: Dates
    lower: Float[Array, ""] | None
    upper: Float[Array, ""] | None
    cash: Float[Array, ""]
    past_in_range: Int[Array, ""]
    past_out_of_range: Int[Array, ""]

    def __init__(
        self,
        times: Numbers,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        cash: Numbers = 1.0,
        *,
        past_in_range: int = 0,
        past_out_of_range: int = 0,
    ) -> None:
        self.times = observation_dates("times", times)
        self.lower = optional_numbers("lower", lower)
        self.upper = optional_numbers("upper", upper)
        self.cash = numbers("cash", cash)
        self.past_in_range = count("past_in_range", past_in_range)
        self.past_out_of_range = count("past_out_of_range", past_out_of_range)
        if lower is None and upper is None:
            raise ValueError("RangeAccrual needs lower or upper, or both, but has neither")

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        yield from ordered(lower=self.lower, upper=self.upper)

    def prepare(self, assets: tuple[int, ...]) -> Self:
        require_one_asset(self, assets)
        return self

    def legs(self, path: Path) -> list[Leg]:
        prices = path.at(self.times)
        inside = jnp.ones_like(prices)
        if self.lower is not None:
            inside = jnp.where(prices >= self.lower, inside, 0.0)
        if self.upper is not None:
            inside = jnp.where(prices <= self.upper, inside, 0.0)
        fixings = self.past_in_range + self.past_out_of_range + len(self.times)
        share = (self.past_in_range + inside.sum()) / fixings
        return [Leg(self.cash * share, paid=self.times[-1])]
