"""Zero-coupon bonds, and options on them."""

from collections.abc import Iterator
from typing import Self

import equinox as eqx
from jaxtyping import Float

from jaxsdmc.core.checks import Numbers, Requirement, numbers
from jaxsdmc.core.dates import Dates
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.option import Kind, StrikeOption


class ZeroCouponBond(Product):
    """Pays `face` at maturity. Inside a `Barrier` it is a touch or a no-touch option."""

    maturity: Dates
    face: Float[Array, ""]

    def __init__(self, maturity: Numbers, face: Numbers = 1.0) -> None:
        self.maturity = Dates(maturity, "maturity", (0,))
        self.face = numbers("face", face)

    def legs(self, path: Path) -> list[Leg]:
        return [Leg(self.face, paid=self.maturity)]


class BondOption(StrikeOption):
    """A call or put, at `maturity`, on the bond that pays 1 at `bond_maturity`.

    The model gives the bond's price, so nothing is simulated past the option's own maturity.
    """

    tenor: Float[Array, ""]  # the life that the bond then has left

    def __init__(
        self, strike: Numbers, maturity: Numbers, bond_maturity: Numbers, kind: Kind = "call"
    ) -> None:
        super().__init__(strike, maturity, kind)
        self.tenor = numbers("bond_maturity", bond_maturity) - float(self.maturity)

    @property
    def bond_maturity(self) -> Float[Array, ""]:
        return float(self.maturity) + self.tenor

    def requirements(self) -> Iterator[Requirement]:
        yield Requirement(
            self.tenor >= 0,
            lambda: (
                f"bond_maturity must be at least the maturity, {self.maturity}, but is "
                f"{self.bond_maturity:g}"
            ),
        )
        yield from super().requirements()

    def brought_forward(self, years: Float[Array, ""]) -> Self:
        return eqx.tree_at(lambda option: option.tenor, self, self.tenor + years)

    def legs(self, path: Path) -> list[Leg]:
        if path.bond_price is None:
            raise ValueError(
                "BondOption needs a model of the short rate that knows its bond prices, such as "
                "HullWhite(...) or ShortRate(CIR(...)), but this model gives none"
            )
        now = path.time(self.maturity)
        bond = path.bond_price(path.at(self.maturity), now, now + self.tenor)
        return self.exercise(bond, self.strike)
