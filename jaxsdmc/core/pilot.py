"""The pilot sample: fixed points at which methods and direction finders evaluate an integrand."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.random import bits
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import remembered
from jaxsdmc.runtime.compiling import compiled

PILOT = 256
"""The size of the pilot sample."""

_SEED = np.array([0x70696C6F, 0x74000000], np.uint32)


def pilot_points(dim: int) -> Float[np.ndarray, "points dim"]:
    """Normal points in antithetic pairs. Up to `PILOT / 2` dimensions their covariance is `I`.

    They are the same for every key. A plan holds tuning only, so that adds no bias, and it keeps
    the noise of a pilot out of the spread between keys.
    """
    return _points(dim).copy()  # JAX would remember the precision that a shared array last had


def few_pilot_points(dim: int) -> Float[np.ndarray, "points dim"]:
    """A quarter of the pilot's pairs, for a fit that each product of a list repeats."""
    return _points(dim)[::4].copy()


@lru_cache(maxsize=32)
def _points(dim: int) -> Float[np.ndarray, "points dim"]:
    half = PILOT // 2
    words = bits(_SEED, np.arange(PILOT, dtype=np.uint32), dim)
    radius, angle = np.split((np.asarray(words) + 0.5) / 2**32, 2)
    points = np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)
    if 0 < dim <= half:
        u, _, vt = np.linalg.svd(points, full_matrices=False)
        points = np.sqrt(half) * u @ vt
    points = np.concatenate([points, -points])
    points.flags.writeable = False
    return points


def values_and_gradients(
    part: Callable[[Any, Array], Array], integrand: Any, points: Float[Array, "n dim"]
) -> tuple[Float[Array, " n"], Float[Array, "n dim"]]:
    """`part(integrand, z)` and its gradient in `z` at each point, with what is not finite set to 0.

    `part` must be a long-lived function, since compiled code is kept under its identity.
    """
    results = _differentiate(part, integrand, xp.asarray(points, float_dtype()))
    values, gradients = (xp.where(xp.isfinite(each), each, 0.0) for each in results)
    return values, gradients


@remembered
def on_pilot(integrand: Any) -> tuple[Float[Array, " points"], Float[Array, "points dim"]]:
    """The integrand's value and gradient at each of the pilot's points."""
    return values_and_gradients(whole_value, integrand, pilot_points(integrand.dim))


def effective_samples(values: Float[Array, " n"]) -> Float[Array, ""]:
    """Kish's effective sample size, `(Σ |v|)² / Σ v²`. It is 0 if all the values are 0."""
    largest = abs(values).max()
    sizes = abs(values) / xp.where(largest > 0, largest, 1.0)
    return sizes.sum() ** 2 / xp.maximum((sizes**2).sum(), 1.0)


def whole_value(integrand: Any, z: Float[Array, " dim"]) -> Float[Array, ""]:
    return integrand(z).sum()


def smooth_part(integrand: Any, z: Float[Array, " dim"]) -> Float[Array, ""]:
    return integrand.smooth_part(z)


@compiled
def _differentiate(
    part: Callable[[Any, Array], Array], integrand: Any, points: Float[Array, "n dim"]
) -> tuple[Float[Array, " n"], Float[Array, "n dim"]]:
    return jax.vmap(jax.value_and_grad(lambda z: part(integrand, z)))(points)
