"""Options on a weighted sum of assets."""

from typing import Self

from jaxtyping import Float

from jaxsdmc.core.checks import Numbers, numbers
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.option import Kind, MultiAssetOption, StrikeOption


class Basket(MultiAssetOption):
    """A call or put on `weights · S` at maturity. Negative weights make it a spread."""

    weights: Float[Array, " assets"]

    def __init__(
        self, strike: Numbers, maturity: Numbers, weights: Numbers, kind: Kind = "call"
    ) -> None:
        StrikeOption.__init__(self, strike, maturity, kind)
        self.weights = numbers("weights", weights, (1,))

    def prepare(self, assets: tuple[int, ...]) -> Self:
        if assets and assets != self.weights.shape:
            raise ValueError(
                f"weights has {len(self.weights)} entries, but the model has {assets[0]} assets"
            )
        return super().prepare(assets)

    def underlying(self, values: Float[Array, "*dates assets"]) -> Float[Array, "*dates"]:
        return (values * self.weights).sum(axis=-1)
