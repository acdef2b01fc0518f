"""Options on the best or the worst of several assets."""

from jaxtyping import Float

from jaxsdmc.numerics.types import Array
from jaxsdmc.products.option import MultiAssetOption


class BestOf(MultiAssetOption):
    """A call or put on the highest of the assets' prices at maturity."""

    def underlying(self, values: Float[Array, "*dates assets"]) -> Float[Array, "*dates"]:
        return values.max(axis=-1)


class WorstOf(MultiAssetOption):
    """A call or put on the lowest of the assets' prices at maturity."""

    def underlying(self, values: Float[Array, "*dates assets"]) -> Float[Array, "*dates"]:
        return values.min(axis=-1)
