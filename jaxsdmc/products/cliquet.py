"""The cliquet: a sum of clipped returns."""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.core.checks import POSITIVE, Domain, Numbers, Requirement, numbers, optional_numbers
from jaxsdmc.core.dates import Dates, is_after
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.option import observation_dates
from jaxsdmc.products.terms import ordered, require_one_asset, require_prices, shifted


class Cliquet(Product):
    """Pays, at the last of `times`, the sum of the returns between consecutive times.

    Each return `S[k] / S[k−1] − 1` is clipped locally, and their sum globally. The notional is 1.
    A period that starts from a price of 0 has a return of 0.

    Args:
        times: The fixings to come. The first only starts a period, unless there is a `last_fixing`:
            begin with 0 to start from today's spot.
        local_floor: The least that a return counts for.
        local_cap: The most that a return counts for.
        global_floor: The least that is paid.
        global_cap: The most that is paid.
        past_returns: The returns of the periods that have ended. They are clipped like any other.
        last_fixing: The price at which the period now running began. It ends at the first of
            `times`.
    """

    times: Dates
    local_floor: Float[Array, ""] | None
    local_cap: Float[Array, ""] | None
    global_floor: Float[Array, ""] | None
    global_cap: Float[Array, ""] | None
    past_returns: Float[Array, " past"]
    last_fixing: Float[Array, ""] | None

    domains: ClassVar[dict[str, Domain]] = {
        "past_returns": Domain("finite and at least -1", low=-1.0),
        "last_fixing": POSITIVE,
    }

    def __init__(
        self,
        times: Numbers,
        local_floor: Numbers | None = None,
        local_cap: Numbers | None = None,
        global_floor: Numbers | None = None,
        global_cap: Numbers | None = None,
        *,
        past_returns: Numbers = (),
        last_fixing: Numbers | None = None,
    ) -> None:
        self.times = observation_dates("times", times)
        self.local_floor = optional_numbers("local_floor", local_floor)
        self.local_cap = optional_numbers("local_cap", local_cap)
        self.global_floor = optional_numbers("global_floor", global_floor)
        self.global_cap = optional_numbers("global_cap", global_cap)
        self.past_returns = numbers("past_returns", past_returns, (1,))
        self.last_fixing = optional_numbers("last_fixing", last_fixing)
        if last_fixing is None and len(self.past_returns) and is_after(self.times.values[0], 0.0):
            raise ValueError(
                "last_fixing is missing: a cliquet with past_returns needs the price at which the "
                "period now running began, unless times begins with 0"
            )
        if last_fixing is None and len(self.times) + len(self.past_returns) < 2:
            raise ValueError(
                f"times must hold the start and the end of a period, but is {self.times}: begin it "
                "with 0 to start from today's spot, or give last_fixing"
            )

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        yield from ordered(local_floor=self.local_floor, local_cap=self.local_cap)
        yield from ordered(global_floor=self.global_floor, global_cap=self.global_cap)

    def prepare(self, assets: tuple[int, ...]) -> Self:
        require_one_asset(self, assets)
        return self

    def legs(self, path: Path) -> list[Leg]:
        require_prices(self, path)
        parts = (self.past_returns, self._returns(path))
        total = sum(jnp.clip(part, self.local_floor, self.local_cap).sum() for part in parts)
        return [Leg(jnp.clip(total, self.global_floor, self.global_cap), paid=self.times[-1])]

    def _returns(self, path: Path) -> Float[Array, " periods"]:
        prices = path.at(self.times)
        if self.last_fixing is None:
            starts, ends = prices[:-1], prices[1:]
        else:
            starts, ends = shifted(prices, first=self.last_fixing), prices
        if path.log_growth is not None:  # the price cannot reach 0
            return ends / starts - 1
        worthless = starts == 0
        return jnp.where(worthless, 0.0, ends / jnp.where(worthless, 1.0, starts) - 1)
