"""Knock-outs and knock-ins, around any product."""

from collections.abc import Iterator
from typing import Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.checks import Numbers, Requirement, instance, numbers, one_of, optional_numbers
from jaxsdmc.core.dates import Dates, timeline
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.numerics.arrays import is_traced
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.option import observation_dates


class Barrier(Product):
    """A product that dies, or comes alive, when its underlying touches a level.

    On several assets it watches what the product is written on: a basket's level, the best or the
    worst price, and otherwise every asset.

    Args:
        product: What is paid.
        monitoring: The times at which the barrier is watched. Today counts only if 0 is among them.
        lower: The level that is hit from above.
        upper: The level that is hit from below.
        knock: `"out"` or `"in"`.
        rebate: Paid instead of the product: at the hit for a knock-out, at maturity for a knock-in.
    """

    product: Product
    monitoring: Dates
    lower: Float[Array, ""] | None
    upper: Float[Array, ""] | None
    knock: str = eqx.field(static=True)
    rebate: Float[Array, ""] | None

    def __init__(
        self,
        product: Product,
        monitoring: Numbers,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        knock: Literal["out", "in"] = "out",
        rebate: Numbers = 0.0,
    ) -> None:
        self.product = instance("product", product, Product, "sd.European(100, 1)")
        self.monitoring = observation_dates(
            "monitoring", monitoring, timeline(product).max(initial=0)
        )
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
        pays_rebate = is_traced(self.rebate) or self.rebate != 0
        parts = (self.product.prepare(assets), self.rebate if pays_rebate else None)
        return eqx.tree_at(lambda barrier: (barrier.product, barrier.rebate), self, parts)

    def underlying(self, values: Float[Array, "dates *assets"]) -> Float[Array, "dates ..."]:
        return self.product.underlying(values)

    def legs(self, path: Path) -> list[Leg]:
        clear = self._clearances(path)
        plain = self.product.legs(path)
        surviving = [self._until_hit(leg, clear) for leg in plain]
        legs = surviving if self.knock == "out" else plain + [leg.scaled(-1) for leg in surviving]
        return legs if self.rebate is None else legs + self._rebate_legs(self.rebate, path, clear)

    def _clearances(self, path: Path) -> list[Float[Array, "dates ..."]]:
        """The distance to each level on each date, made negative by a mere touch."""
        level = self.underlying(path.at(self.monitoring))
        gaps = [] if self.lower is None else [level - self.lower]
        gaps += [] if self.upper is None else [self.upper - level]
        return [gap - np.finfo(level.dtype).tiny for gap in gaps]

    def _until_hit(self, leg: Leg, clear: list[Float[Array, "dates ..."]]) -> Leg:
        """The leg, paid only if there has been no hit by its date."""
        if leg.paid is None:
            return leg.only_if(clear)
        before = np.greater_equal.outer(np.asarray(leg.paid), np.asarray(self.monitoring))
        if leg.paid.single:
            return leg.only_if([gap[: before.sum()] for gap in clear])
        if not before.all():
            raise ValueError(
                "a Barrier cannot wrap a leg with several payments during its monitoring"
            )
        return leg.only_if(clear)

    def _rebate_legs(self, rebate: Array, path: Path, clear: list[Array]) -> list[Leg]:
        if self.knock == "in":
            return [Leg(rebate, conditions=clear)]
        # Pay the rebate on the first date; on each date survived, take it back and promise it for
        # the next one.
        discounts = path.discount(self.monitoring)
        postponed = jnp.append(discounts[1:] / discounts[:-1], 0.0)
        return [
            Leg(rebate, paid=self.monitoring[0]),
            Leg(rebate * (postponed - 1), paid=self.monitoring, survival=clear),
        ]
