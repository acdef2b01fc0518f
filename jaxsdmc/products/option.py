"""What calls and puts have in common."""

import math
from typing import Literal, Self

import equinox as eqx
from jaxtyping import Float

from jaxsdmc.core.checks import Numbers, numbers, one_of
from jaxsdmc.core.dates import Continuously, Dates, is_after
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.numerics.types import Array

Kind = Literal["call", "put"]


class Option(Product):
    """A call or a put on one asset, paid at `maturity`."""

    maturity: Dates
    kind: str = eqx.field(static=True)

    def _set_terms(self, maturity: Numbers, kind: Kind) -> None:
        self.maturity = Dates(maturity, "maturity", (0,))
        self.kind = one_of("kind", kind, "call", "put")

    def moneyness(self, level: Float[Array, ""], strike: Float[Array, ""]) -> Float[Array, ""]:
        return level - strike if self.kind == "call" else strike - level

    def exercise(self, level: Float[Array, ""], strike: Float[Array, ""]) -> list[Leg]:
        """The leg that pays the moneyness where it is positive."""
        gain = self.moneyness(level, strike)
        return [Leg(amount=gain, conditions=gain, paid=self.maturity)]

    def prepare(self, assets: tuple[int, ...]) -> Self:
        if assets:
            raise ValueError(
                f"{type(self).__name__} is an option on one asset, but the model has a list of "
                f"{assets[0]}: give spot as one number, or use Basket, BestOf, WorstOf or Payoff"
            )
        return self


class StrikeOption(Option):
    """An option whose terms are a strike, a maturity and its kind."""

    strike: Float[Array, ""]

    def __init__(self, strike: Numbers, maturity: Numbers, kind: Kind = "call") -> None:
        self.strike = numbers("strike", strike)
        self._set_terms(maturity, kind)


class MultiAssetOption(StrikeOption):
    """An option on a level, `underlying`, that is made of several assets."""

    def prepare(self, assets: tuple[int, ...]) -> Self:
        if not assets:
            raise ValueError(
                f"{type(self).__name__} is an option on several assets, but the model has one: "
                "give spot as a list, or use European"
            )
        return self

    def legs(self, path: Path) -> list[Leg]:
        return self.exercise(self.underlying(path.at(self.maturity)), self.strike)


def monitoring_dates(
    monitoring: Numbers | str, maturity: float, name: str = "monitoring"
) -> Dates | Continuously:
    if not isinstance(monitoring, str):
        return observation_dates(name, monitoring, maturity)
    if monitoring != "continuous":
        raise ValueError(f"{name} must be a list of times or 'continuous', but is {monitoring!r}")
    return Continuously(maturity)


def observation_dates(name: str, times: Numbers, maturity: float = math.inf) -> Dates:
    """At least one date, and none after `maturity`."""
    if isinstance(times, str):
        raise ValueError(f"{name} must be a list of times, but is {times!r}")
    dates = Dates(times, name, (1,))
    if not len(dates):
        raise ValueError(f"{name} must hold at least one time, but is empty")
    if is_after(float(dates[-1]), maturity):
        raise ValueError(f"{name} runs to {dates[-1]}, which is after the maturity, {maturity:g}")
    return dates
