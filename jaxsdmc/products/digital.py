"""The cash-or-nothing option."""

from jaxtyping import Float

from jaxsdmc.core.checks import Numbers, numbers
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.option import Kind, StrikeOption


class Digital(StrikeOption):
    """Pays `cash` at maturity if the option ends in the money, or exactly at the strike."""

    cash: Float[Array, ""]

    def __init__(
        self, strike: Numbers, maturity: Numbers, kind: Kind = "call", cash: Numbers = 1.0
    ) -> None:
        super().__init__(strike, maturity, kind)
        self.cash = numbers("cash", cash)

    def legs(self, path: Path) -> list[Leg]:
        gain = self.moneyness(path.at(self.maturity), self.strike)
        return [Leg(amount=self.cash, conditions=gain, paid=self.maturity)]
