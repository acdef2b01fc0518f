"""Options on a path's highest or lowest price."""

import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.core.checks import Numbers, optional_numbers
from jaxsdmc.core.dates import Dates
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.option import Kind, Option, observation_dates


class Lookback(Option):
    """The right to have traded at the best price seen on the monitoring dates.

    With no strike, a put pays the maximum less the final price, and a call the final price less the
    minimum. With one, it is a hindsight option: a call on the maximum, or a put on the minimum.

    Args:
        maturity: When it pays.
        monitoring: When the price is seen. Today's spot counts only if 0 is among the times.
        kind: `"put"` or `"call"`.
        strike: The strike of a hindsight option.
        running_extreme: The maximum or minimum so far, whichever the option needs.
    """

    monitoring: Dates
    strike: Float[Array, ""] | None
    running_extreme: Float[Array, ""] | None

    def __init__(
        self,
        maturity: Numbers,
        monitoring: Numbers,
        kind: Kind = "put",
        strike: Numbers | None = None,
        running_extreme: Numbers | None = None,
    ) -> None:
        self._set_terms(maturity, kind)
        self.monitoring = observation_dates("monitoring", monitoring, float(self.maturity))
        self.strike = optional_numbers("strike", strike)
        self.running_extreme = optional_numbers("running_extreme", running_extreme)

    def legs(self, path: Path) -> list[Leg]:
        seen = path.at(self.monitoring)
        if self.running_extreme is not None:
            seen = jnp.append(seen, self.running_extreme)
        highest = (self.kind == "put") == (self.strike is None)
        extreme = seen.max() if highest else seen.min()
        if self.strike is not None:
            return self.exercise(extreme, self.strike)
        final = path.at(self.maturity)
        if self.monitoring[-1] == self.maturity:  # the final price is among those seen
            return [Leg(self.moneyness(final, strike=extreme), paid=self.maturity)]
        return self.exercise(final, strike=extreme)
