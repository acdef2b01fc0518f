"""What `greeks` returns."""

from html import escape
from typing import Any

import equinox as eqx

from jaxsdmc.core.estimate import Estimate

NAMES = ("delta", "gamma", "vega", "rho", "theta", "cross_gamma", "vanna", "volga")
USUAL = NAMES[:5]


class Greeks(eqx.Module):
    """A price and its derivatives, per unit of each parameter, all from the same paths.

    Each is an `Estimate`, or `None` where it was not asked for or does not apply. Its `method`
    begins with the estimator that gave it. One with a target may have taken further paths.

    Attributes:
        price: The price.
        delta: In the spot, one for each asset.
        gamma: Twice in the spot, one for each asset.
        vega: In `vol`, one for each asset, or in `sqrt(v0)`. A `Curve` moves in parallel.
        rho: In `rate`. A `Curve` moves in parallel.
        theta: The change per year as today advances, with the spot and all calendar dates fixed.
        cross_gamma: The whole matrix of second derivatives in the spot.
        model: The model, with the derivative in place of each numeric field. A correlation moves
            together with its mirror entry.
        product: The product, likewise.
        vanna: The derivative of delta in the volatility that vega means, one for each asset.
        volga: Twice in that volatility, one for each asset.
    """

    price: Estimate
    delta: Estimate | None
    gamma: Estimate | None
    vega: Estimate | None
    rho: Estimate | None
    theta: Estimate | None
    cross_gamma: Estimate | None
    model: Any
    product: Any
    vanna: Estimate | None = None
    volga: Estimate | None = None

    def _rows(self) -> list[tuple[str, str, str]]:
        found = {name: getattr(self, name) for name in ("price", *NAMES)}
        return [
            (name, repr(each), each.method.removesuffix(f" on {self.price.method}"))
            for name, each in found.items()
            if each is not None
        ]

    def __repr__(self) -> str:
        rows = self._rows()
        names = max(len(name) for name, _, _ in rows) + 2
        values = max(len(value.rsplit("\n")[-1]) for _, value, _ in rows)
        indent = "\n" + " " * names
        return "\n".join(
            name.ljust(names) + indent.join(value.ljust(values).split("\n")) + f"  {how}"
            for name, value, how in rows
        )

    def _repr_html_(self) -> str:
        cells = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in self._rows())
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"
