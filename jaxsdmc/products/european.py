"""The plain call and put."""

from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg
from jaxsdmc.products.option import StrikeOption


class European(StrikeOption):
    """Pays `max(S − strike, 0)` at maturity, or for a put `max(strike − S, 0)`."""

    def legs(self, path: Path) -> list[Leg]:
        return self.exercise(path.at(self.maturity), self.strike)
