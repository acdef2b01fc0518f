"""What products with a schedule of fixings have in common."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsdmc.core.checks import Requirement, require_concrete, whole
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Product
from jaxsdmc.numerics.types import Array


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but is {value!r}")
    return bool(value)


def count(name: str, value: Any) -> Int[np.ndarray, ""]:
    """A count of past events. It is an array, so that changing it compiles nothing."""
    require_concrete(f"{name} is a count, so it must be given outside jit, vmap and grad", value)
    number = whole(name, value, least=0)
    if number > (most := np.iinfo(np.int32).max // 2):
        raise ValueError(f"{name} must be at most {most}, but is {value!r}")
    return np.asarray(number, np.int32)


def require_one_asset(product: Product, assets: tuple[int, ...]) -> None:
    if assets:
        raise ValueError(
            f"{type(product).__name__} is written on one asset, but the model has a list of "
            f"{assets[0]}: give spot as one number"
        )


def require_prices(product: Product, path: Path) -> None:
    if path.bond_price is not None:
        raise ValueError(
            f"{type(product).__name__} is written on ratios of prices, but this model's path is a "
            "short rate: use a model of a price, such as BlackScholes"
        )


def ordered(**bounds: Float[Array, ""] | None) -> Iterator[Requirement]:
    """That the first of two optional bounds is not above the second."""
    (low_name, low), (high_name, high) = bounds.items()
    if low is not None and high is not None:
        yield Requirement(
            low <= high,
            lambda: f"{low_name} must not be above {high_name}, but they are {low:g} and {high:g}",
        )


def strictly(margin: Float[Array, "..."]) -> Float[Array, "..."]:
    """A leg's condition that holds where `margin` is above 0, and fails at 0 itself."""
    return margin - np.finfo(margin.dtype).tiny


def shifted(values: Float[Array, " dates"], first: Float[Array, ""] | float) -> Array:
    """For each date the value on the date before, and `first` for the first."""
    return jnp.concatenate([jnp.full(1, first, values.dtype), values[:-1]])
