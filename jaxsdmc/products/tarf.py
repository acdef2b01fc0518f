"""The target redemption forward."""

from collections.abc import Iterator
from typing import ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.core.checks import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Numbers,
    Requirement,
    numbers,
    one_of,
)
from jaxsdmc.core.dates import Dates
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.option import Kind, observation_dates
from jaxsdmc.products.terms import require_one_asset, shifted, strictly


class TARF(Product):
    """A target redemption forward: each date pays the gain, less `leverage` times the loss.

    Gains add up, and the date on which they reach `target` is the last. Losses do not count towards
    it. See Luo and Shevchenko (2015), "Pricing TARN using a finite difference method".

    Args:
        strike: The strike.
        times: The fixings to come.
        target: The sum of gains at which it ends, in the units of the price.
        kind: `"call"` gains above the strike, and `"put"` below it.
        leverage: The multiple of a loss that the holder pays.
        final: What the date that reaches the target pays: the whole gain (`"full"`), the rest of
            the target (`"part"`) or nothing (`"none"`).
        past_gains: The sum of the gains so far, which counts towards the target.
    """

    strike: Float[Array, ""]
    times: Dates
    target: Float[Array, ""]
    kind: str = eqx.field(static=True)
    leverage: Float[Array, ""]
    final: str = eqx.field(static=True)
    past_gains: Float[Array, ""]

    domains: ClassVar[dict[str, Domain]] = {
        "target": POSITIVE,
        "leverage": NON_NEGATIVE,
        "past_gains": NON_NEGATIVE,
    }

    def __init__(
        self,
        strike: Numbers,
        times: Numbers,
        target: Numbers,
        kind: Kind = "call",
        leverage: Numbers = 0.0,
        final: Literal["full", "part", "none"] = "full",
        *,
        past_gains: Numbers = 0.0,
    ) -> None:
        self.strike = numbers("strike", strike)
        self.times = observation_dates("times", times)
        self.target = numbers("target", target)
        self.kind = one_of("kind", kind, "call", "put")
        self.leverage = numbers("leverage", leverage)
        self.final = one_of("final", final, "full", "part", "none")
        self.past_gains = numbers("past_gains", past_gains)

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        yield Requirement(
            self.past_gains < self.target,
            lambda: (
                f"past_gains must be below target, or the trade has ended, but they are "
                f"{self.past_gains:g} and {self.target:g}"
            ),
        )

    def prepare(self, assets: tuple[int, ...]) -> Self:
        require_one_asset(self, assets)
        return self

    def legs(self, path: Path) -> list[Leg]:
        prices = path.at(self.times)
        moneyness = prices - self.strike if self.kind == "call" else self.strike - prices
        gains, losses = jnp.maximum(moneyness, 0.0), jnp.maximum(-moneyness, 0.0)
        left_today = self.target - self.past_gains
        left_after = left_today - jnp.cumsum(gains)
        left_before = shifted(left_after, first=left_today)
        if self.final == "part":
            gains = jnp.minimum(gains, left_before)
        alive = strictly(left_after if self.final == "none" else left_before)
        return [Leg(gains - self.leverage * losses, paid=self.times, survival=alive)]
