"""Options on a path's highest or lowest price."""

from functools import reduce
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.core.checks import Numbers, optional_numbers
from jaxsdmc.core.dates import Continuously, Dates
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.bridge import Bridge, monitored
from jaxsdmc.products.option import Kind, Option, monitoring_dates


class Lookback(Option):
    """The right to have traded at the best price seen.

    With no strike, a put pays the maximum less the final price, and a call the final price less the
    minimum. With one, it is a hindsight option: a call on the maximum, or a put on the minimum.

    Args:
        maturity: When it pays.
        monitoring: `"continuous"`, or the times at which the price is seen. Today's spot then
            counts only if 0 is among them.
        kind: `"put"` or `"call"`.
        strike: The strike of a hindsight option.
        running_extreme: The maximum or minimum so far, whichever the option needs.
    """

    monitoring: Dates | Continuously
    strike: Float[Array, ""] | None
    running_extreme: Float[Array, ""] | None

    def __init__(
        self,
        maturity: Numbers,
        monitoring: Numbers | Literal["continuous"],
        kind: Kind = "put",
        strike: Numbers | None = None,
        running_extreme: Numbers | None = None,
    ) -> None:
        self._set_terms(maturity, kind)
        self.monitoring = monitoring_dates(monitoring, float(self.maturity))
        self.strike = optional_numbers("strike", strike)
        self.running_extreme = optional_numbers("running_extreme", running_extreme)

    @property
    def _highest(self) -> bool:
        return (self.kind == "put") == (self.strike is None)

    def legs(self, path: Path) -> list[Leg]:
        when = monitored(self.monitoring, path)
        if isinstance(when, Continuously):
            return [Leg(self._mean_gain(path, Bridge(path, when)), paid=self.maturity)]
        seen = path.at(when)
        if self.running_extreme is not None:
            seen = jnp.append(seen, self.running_extreme)
        extreme = seen.max() if self._highest else seen.min()
        if self.strike is not None:
            return self.exercise(extreme, self.strike)
        final = path.at(self.maturity)
        if when[-1] == self.maturity:  # the final price is among those seen
            return [Leg(self.moneyness(final, strike=extreme), paid=self.maturity)]
        return self.exercise(final, strike=extreme)

    def _mean_gain(self, path: Path, bridge: Bridge) -> Float[Array, ""]:
        """Given the path's dates. With the strike among the prices seen, the gain is linear."""
        bounds = [each for each in (self.strike, self.running_extreme) if each is not None]
        furthest = jnp.maximum if self._highest else jnp.minimum
        extreme = bridge.mean_extreme(self._highest, reduce(furthest, bounds) if bounds else None)
        if self.strike is None:
            return self.moneyness(path.at(self.maturity), strike=extreme)
        return self.moneyness(extreme, self.strike)
