"""Options on an average."""

from collections.abc import Iterable, Iterator
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.core.checks import (
    POSITIVE,
    Numbers,
    Requirement,
    numbers,
    one_of,
    optional_numbers,
    within,
)
from jaxsdmc.core.dates import Dates, is_after
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.option import Kind, Option


class Asian(Option):
    """A call or put on the average of the fixings, past and to come.

    Args:
        strike: The strike. With `None` the average is the strike, against the price at maturity.
        times: The fixings to come. There may be none left.
        kind: `"call"` or `"put"`.
        average: `"arithmetic"` or `"geometric"`.
        past_fixings: The prices already fixed, which count in the average like any other.
        maturity: When it pays. Left out, at the last fixing.
    """

    strike: Float[Array, ""] | None
    times: Dates
    average: str = eqx.field(static=True)
    past_fixings: Float[Array, " past"]

    def __init__(
        self,
        strike: Numbers | None,
        times: Numbers,
        kind: Kind = "call",
        average: Literal["arithmetic", "geometric"] = "arithmetic",
        past_fixings: Numbers = (),
        maturity: Numbers | None = None,
    ) -> None:
        self.strike = optional_numbers("strike", strike)
        self.times = Dates(times, "times", (1,))
        self.average = one_of("average", average, "arithmetic", "geometric")
        self.past_fixings = numbers("past_fixings", past_fixings, (1,))
        if not len(self.times) + len(self.past_fixings):
            raise ValueError(
                "Asian needs at least one fixing, but times and past_fixings are empty"
            )
        last = max(self.times.values, default=0.0)
        self._set_terms(last if maturity is None else maturity, kind)
        if is_after(last, float(self.maturity)):
            raise ValueError(f"maturity is {self.maturity}, before the last of times, {last:g}")

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        if self.average == "geometric":
            yield within(POSITIVE, "past_fixings", self.past_fixings)

    def legs(self, path: Path) -> list[Leg]:
        parts = (self.past_fixings, path.at(self.times))
        if self.average == "arithmetic":
            average = self._mean(parts)
        else:
            average = jnp.exp(self._mean(map(jnp.log, parts)))
        if self.strike is None:
            return self.exercise(path.at(self.maturity), strike=average)
        return self.exercise(average, self.strike)

    def _mean(self, parts: Iterable[Float[Array, " _"]]) -> Float[Array, ""]:
        """The mean over the past fixings and the coming ones."""
        return sum(part.sum() for part in parts) / (len(self.past_fixings) + len(self.times))
