"""The axes that the named Greeks are taken along: the spot, the volatility and the rate."""

from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxsdmc.core.model import Model
from jaxsdmc.core.protocols import HasInitialVariance, HasRate, HasVol
from jaxsdmc.core.subdivided import Subdivided
from jaxsdmc.greeks.parameters import ParameterisedClaim, spot_of
from jaxsdmc.models.curve import Curve
from jaxsdmc.numerics.types import Array

Axis = Literal["spot", "vol", "rate"]

Entries = Int[np.ndarray, "terms *assets"]
"""Places in a flat array of derivatives, to be added up along the first axis."""

FIRST: dict[str, Axis] = {"delta": "spot", "vega": "vol", "rho": "rate"}
SECOND: dict[str, tuple[Axis, Axis]] = {
    "gamma": ("spot", "spot"),
    "cross_gamma": ("spot", "spot"),
    "vanna": ("vol", "spot"),
    "volga": ("vol", "vol"),
}


def entries_along(problem: ParameterisedClaim, axis: Axis) -> Entries | None:
    """The inputs' entries that an axis moves, such as a curve's nodes, if the model has it."""
    field = _field(problem.places, axis)
    if isinstance(field, Curve):
        return field.values
    return field[None] if eqx.is_array(field) else None


def size_along(problem: ParameterisedClaim, axis: Axis) -> int:
    """How many coordinates an axis has: one for each asset that has its own, or none."""
    entries = entries_along(problem, axis)
    return 0 if entries is None else entries[0].size


def stretch(model: Model, axis: Axis) -> Float[Array, "*#assets"] | float:
    """The field's derivative along the axis, which is 1 but for a variance."""
    return 2 * _field(model, axis) ** 0.5 if _is_variance(model, axis) else 1.0


def shifted(model: Model, axis: Axis, move: Float[Array, " assets"]) -> Model:
    """The model further along an axis. A `Curve` moves in parallel, and a variance by its root."""
    field = _field(model, axis)
    if isinstance(field, Curve):
        values = field.values + move.reshape(field.values.shape[1:])
        return eqx.tree_at(lambda each: _field(each, axis).values, model, values)
    move = move.reshape(field.shape)
    change = move * (stretch(model, axis) + move) if _is_variance(model, axis) else move
    return eqx.tree_at(lambda each: _field(each, axis), model, field + change)


def _field(model: Model, axis: Axis) -> Any:
    if isinstance(model, Subdivided):
        return _field(model.model, axis)
    if axis == "spot":
        return spot_of(model)
    if axis == "rate":
        return model.rate if isinstance(model, HasRate) else None
    if isinstance(model, HasInitialVariance):
        return model.v0
    return model.vol if isinstance(model, HasVol) else None


def _is_variance(model: Model, axis: Axis) -> bool:
    model = model.model if isinstance(model, Subdivided) else model
    return axis == "vol" and isinstance(model, HasInitialVariance)
