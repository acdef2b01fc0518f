"""Greeks against spot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

import jaxsdmc as sd
from jaxsdmc.plots.canvas import Axes, labelled, panels

_NAMES = ("price", "delta", "gamma", "vega", "rho", "theta")


def greeks(
    model: sd.Model,
    product: sd.Product,
    key: PRNGKeyArray,
    spots: ArrayLike | Sequence[float],
    *,
    which: Sequence[str] = ("price", "delta", "gamma"),
    asset: int = 0,
    level: float = 0.95,
    axes: Sequence[Axes] | None = None,
    **options: Any,
) -> list[Axes]:
    """A panel for each Greek against spot, in a band that is its confidence interval.

    Every spot uses the same key, so neighbouring errors are alike, and a band holds at each spot
    with the given probability, not at all of them together.

    Args:
        spots: Where to evaluate.
        which: Any of `"price"`, `"delta"`, `"gamma"`, `"vega"`, `"rho"` and `"theta"`.
        asset: On several assets, the one whose spot moves and whose Greeks are shown.
        level: The bands' confidence.
        axes: One for each of `which`.
        options: For `sd.greeks`, such as `samples`.
    """
    names, spots = [which] if isinstance(which, str) else list(which), np.asarray(spots, float)
    if not names or set(names) - set(_NAMES):
        raise ValueError(f"which must name some of {', '.join(_NAMES)}, but is {which!r}")
    if spots.ndim != 1 or not spots.size:
        raise ValueError(f"spots must be a list of numbers, but has shape {spots.shape}")
    if axes is not None and len(axes) != len(names):
        raise ValueError(f"axes has {len(axes)} entries, but which has {len(names)}")
    wanted = [name for name in names if name != "price"]
    moved = [_at_spot(model, asset, spot) for spot in spots]
    found = [sd.greeks(each, product, key, which=wanted, **options) for each in moved]
    if missing := [name for name in names if getattr(found[0], name) is None]:
        raise ValueError(f"which names {missing[0]}, but {type(model).__name__} has none")

    axes = panels(len(names)) if axes is None else list(axes)
    for name, ax in zip(names, axes, strict=True):
        estimates = [getattr(each, name) for each in found]
        estimates = [each[asset] if each.value.ndim else each for each in estimates]
        low, high = np.transpose([each.interval(level) for each in estimates])
        (line,) = labelled(ax, "spot", name).plot(spots, [float(each.value) for each in estimates])
        ax.fill_between(spots, low, high, color=line.get_color(), alpha=0.3, linewidth=0)
    return axes


def _at_spot(model: sd.Model, asset: int, spot: float) -> sd.Model:
    if not isinstance(model, sd.HasSpot):
        raise ValueError(f"model must have a spot, but {type(model).__name__} has none")
    prices = np.array(model.spot)
    if not 0 <= asset < prices.size:
        raise ValueError(f"asset must be from 0 to {prices.size - 1}, but is {asset!r}")
    prices.flat[asset] = spot
    return eqx.tree_at(lambda model: model.spot, model, prices)
