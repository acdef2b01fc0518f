"""Knock-outs and knock-ins, around any product."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsdmc.core.checks import Numbers, Requirement, instance, numbers, one_of, optional_numbers
from jaxsdmc.core.dates import Continuously, Dates, is_after, timeline
from jaxsdmc.core.exercise import Exercisable
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.arrays import possibly
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.bridge import Bridge, confined, monitored, projected
from jaxsdmc.products.option import monitoring_dates
from jaxsdmc.products.terms import strictly


class Barrier(Product):
    """A product that dies, or comes alive, when its underlying touches a level.

    On several assets it monitors what the product is written on: a basket's level, the best or the
    worst price, and otherwise every asset.

    Args:
        product: What is paid.
        monitoring: `"continuous"`, or the times at which the barrier is monitored. Today then
            counts only if 0 is among them.
        lower: The level that is hit from above.
        upper: The level that is hit from below.
        knock: `"out"` or `"in"`.
        rebate: Paid instead of the product: at the hit for a knock-out, at maturity for a knock-in.
    """

    product: Product
    monitoring: Dates | Continuously
    lower: Float[Array, ""] | None
    upper: Float[Array, ""] | None
    knock: str = eqx.field(static=True)
    rebate: Float[Array, ""] | None

    def __init__(
        self,
        product: Product,
        monitoring: Numbers | Literal["continuous"],
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        knock: Literal["out", "in"] = "out",
        rebate: Numbers = 0.0,
    ) -> None:
        self.product = instance("product", product, Product, "sd.European(100, 1)")
        if isinstance(product, Exercisable):
            raise ValueError(
                f"product must not have early exercise, since its policy would not see the "
                f"barrier, but is a {type(product).__name__}"
            )
        self.monitoring = monitoring_dates(monitoring, timeline(product).max(initial=0))
        self.lower = optional_numbers("lower", lower)
        self.upper = optional_numbers("upper", upper)
        self.knock = one_of("knock", knock, "out", "in")
        self.rebate = numbers("rebate", rebate)
        if lower is None and upper is None:
            raise ValueError("Barrier needs lower or upper, or both, but has neither")

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        if self.lower is not None and self.upper is not None:
            yield Requirement(
                self.lower < self.upper,
                lambda: (
                    f"lower must be below upper, but they are {self.lower:g} and {self.upper:g}"
                ),
            )

    def prepare(self, assets: tuple[int, ...]) -> Self:
        pays_rebate = self.rebate is not None and possibly(self.rebate != 0)
        parts = (self.product.prepare(assets), self.rebate if pays_rebate else None)
        return eqx.tree_at(lambda barrier: (barrier.product, barrier.rebate), self, parts)

    def underlying(self, values: Float[Array, "dates *assets"]) -> Float[Array, "dates ..."]:
        return self.product.underlying(values)

    def legs(self, path: Path) -> list[Leg]:
        when = monitored(self.monitoring, path)
        monitor = (
            _Discrete(self, path, when)
            if isinstance(when, Dates)
            else _Continuous(self, path, when)
        )
        surviving = [monitor.until_hit(leg) for leg in self.product.legs(monitor.surviving_path)]
        surviving = [leg.only_if(fading=monitor.clearances_today()) for leg in surviving]
        if self.knock == "out":
            return surviving + ([] if self.rebate is None else monitor.at_hit(self.rebate))
        rebate = [] if self.rebate is None else [monitor.until_hit(Leg(self.rebate))]
        return self.product.legs(path) + [leg.scaled(-1) for leg in surviving] + rebate


def is_knocked_out(barrier: Barrier, spot: Float[Array, "*assets"]) -> bool:
    """Whether today is monitored and the spot is a hit, so that only the rebate is left to pay."""
    when = barrier.monitoring
    if barrier.knock == "in" or (isinstance(when, Dates) and is_after(when.values[0], 0.0)):
        return False
    level = np.asarray(barrier.prepare(np.shape(spot)).underlying(np.asarray(spot)[None]))[0]
    below = barrier.lower is not None and level.min() <= barrier.lower
    return bool(below or (barrier.upper is not None and level.max() >= barrier.upper))


class _Monitoring(ABC):
    """A barrier, as it is monitored on one path."""

    def __init__(self, barrier: Barrier, path: Path, dates: Dates) -> None:
        self.barrier, self.path, self.dates, self.surviving_path = barrier, path, dates, path

    def clearances(self, dates: Dates) -> list[Float[Array, "dates ..."]]:
        """The distance to each level on each date, made negative by a mere touch."""
        barrier = self.barrier
        level = barrier.underlying(self.path.at(dates))
        gaps = [] if barrier.lower is None else [level - barrier.lower]
        gaps += [] if barrier.upper is None else [barrier.upper - level]
        return [strictly(gap) for gap in gaps]

    def clearances_today(self) -> list[Float[Array, "1 ..."]]:
        """Today's, if today is monitored.

        They change no payment. But as conditions that are not random, they show that a leg which is
        already knocked out is worth exactly 0, and is not a rare event that no sample has found.
        """
        if self.dates.values[0] != 0:
            return []
        return [gap[:1] for gap in self.clearances(self.dates[np.zeros(len(self.dates), int)])]

    def seen_by(self, leg: Leg) -> Int[np.ndarray, "*payments"]:
        """How many of the dates have come when each of the leg's payments is made."""
        paid = np.inf if leg.paid is None else np.asarray(leg.paid)
        return np.asarray(np.searchsorted(np.asarray(self.dates), paid, side="right"))

    @abstractmethod
    def until_hit(self, leg: Leg) -> Leg:
        """The leg, with each payment made only if there has been no hit by its date."""

    @abstractmethod
    def at_hit(self, amount: Float[Array, ""]) -> list[Leg]:
        """Legs that pay `amount` at the first hit."""


class _Discrete(_Monitoring):
    def until_hit(self, leg: Leg) -> Leg:
        seen, clear = self.seen_by(leg), self.clearances(self.dates)
        if seen.min() == seen.max():
            return leg.only_if([gap[: seen.max()] for gap in clear])
        # A row for each payment, of the last dates before it: enough to reach the payment before.
        rows = seen[:, None] - 1 - np.arange(np.diff(seen, prepend=0).max())
        padded = [jnp.concatenate([jnp.ones_like(gap[:1]), gap]) for gap in clear]
        return leg.only_if(survival=[gap[np.maximum(rows + 1, 0)] for gap in padded])

    def at_hit(self, amount: Float[Array, ""]) -> list[Leg]:
        # Pay on every date that is reached alive, and take it back if that date is survived too.
        each, later = jnp.full(len(self.dates), amount), self.dates[1:]
        clear = self.clearances(self.dates)
        today = self.clearances_today()
        reached = Leg(each[1:], paid=later, survival=[gap[:-1] for gap in clear], fading=today)
        survived = Leg(each, paid=self.dates, survival=clear, weight=-1, fading=today)
        return [Leg(amount, paid=self.dates[0]), survived] + [reached] * (len(later) > 0)


class _Continuous(_Monitoring):
    def __init__(self, barrier: Barrier, path: Path, monitoring: Continuously) -> None:
        level = barrier.underlying(path.values)
        if level is not path.values and not level.ndim == 1 < path.values.ndim:
            raise ValueError(
                "monitoring='continuous' can monitor each asset, or one level made of several, but "
                f"{type(barrier.product).__name__} has another underlying: give monitoring as a "
                "list of times"
            )
        seen = path if level is path.values else projected(path, barrier.underlying)
        self.bridge, self.levels = Bridge(seen, monitoring), (barrier.lower, barrier.upper)
        super().__init__(barrier, path, monitoring.dates)
        self.surviving_path = confined(path, *self.levels)

    def _alive_today(self) -> Bool[Array, ""]:
        return jnp.stack(self.clearances_today()).min() >= 0

    def _alive(self) -> Float[Array, " dates"]:
        """The chance that there has been no hit by each date."""
        return jnp.cumprod(jnp.append(self._alive_today(), self.bridge.survival(*self.levels)))

    def until_hit(self, leg: Leg) -> Leg:
        seen = self.seen_by(leg)
        if seen.ndim:
            return leg.scaled(self._alive()[seen - 1])
        with smooth():  # its kinks are where a clearance is 0, and those become conditions
            alive = self._alive()[int(seen) - 1]
        return leg.scaled(alive).only_if(fading=self.clearances(self.dates[1:seen]))

    def at_hit(self, amount: Float[Array, ""]) -> list[Leg]:
        alive = self._alive()
        in_steps = amount * alive[:-1] * self.bridge.discount_at_hit(*self.levels)
        later = [Leg(in_steps, paid=self.dates[:-1], fading=self.clearances_today())]
        later *= len(in_steps) > 0
        return [Leg(amount * ~self._alive_today(), paid=self.dates[0]), *later]
