"""Sorting a database's paths."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Float32, Int, UInt8, UInt32

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.numerics.linalg import unit
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.runtime.hosts import Devices
from jaxsdmc.sdmc.evaluation import draws_at, evaluate_all, moved_values_at
from jaxsdmc.sdmc.keys import Keys
from jaxsdmc.sdmc.monotone import NO_FINGERPRINT, fingerprint
from jaxsdmc.sdmc.noise import Noise

MOST_PATHS = 2**31 - 1

_SKETCH = 2**13  # rows
_STRETCH, _SHIFT = 1.12, 0.1  # of the noise: like a move in the volatility, and one in the spot
_BAND_CUTS = np.array([-0.4, -0.15, 0.0, 0.15, 0.4])  # in standard deviations of a distance


class Order(eqx.Module):
    """The sorted paths of a database.

    Attributes:
        indices: The index of the path at each rank.
        values: Its weighted payoff at the nominal parameters. A control variate or a density need
            not be exact, so 32 bits serve in any precision.
        bands: The ranks at which the first key starts again, from 0 to the size.
        sketch: At evenly spaced ranks, the nominal value and the values with the noise moved a
            little. It shows where payoffs will vary at nearby parameters, as beside a barrier.
        fingerprint: Digests of the sort key and its parameters, for proving monotonicity; or empty.
    """

    indices: UInt32[Array, " size"]
    values: Float32[Array, " size"]
    bands: Int[Array, " bands+1"]
    sketch: Float32[Array, "rows scenarios"]
    fingerprint: UInt8[Array, "_ 16"]


def ordered(noise: Noise, size: int, keys: Keys, devices: Devices) -> Order:
    found, values = evaluate_all(noise, keys, size, devices)
    for name, bad in (("payoff", ~np.isfinite(values)), ("key", np.isnan(found).any(axis=1))):
        if bad.any():
            raise ValueError(
                f"the {name} must be a finite number on every path of the database, but is not on "
                f"{bad.sum():,} of {size:,}"
            )
    indices = np.asarray(_argsort(_as_integers(found[:, 0]))).view(np.uint32)
    bands = np.array([0, size])
    if keys.count > 1:
        band = _band_numbers(found[:, 1:], distances=keys.given is None)
        indices = indices[np.argsort(band[indices], kind="stable")]
        bands = np.unique(np.append(0, np.bincount(band).cumsum()))
    rows = indices[evenly_spaced(size, min(size, _SKETCH))]
    exact = keys.given is None and not noise.weighted
    return Order(
        indices,
        values[indices],
        bands.astype(np.int32),
        _sketch(noise, keys.integrand, rows, found[rows]),
        fingerprint(keys.integrand) if exact else NO_FINGERPRINT,
    )


def evenly_spaced(size: int, count: int) -> Int[np.ndarray, " count"]:
    """The middle ranks of `count` equal parts."""
    return (2 * np.arange(count, dtype=np.int64) + 1) * size // (2 * count)


def _as_integers(key: Float[np.ndarray, " size"]) -> Int[np.ndarray, " size"]:
    """Integers in the same order, which XLA sorts a third faster than it does floats."""
    words = (key + 0.0).view(f"i{key.itemsize}")  # adding 0 makes −0 equal to 0
    return np.bitwise_xor(words, np.iinfo(words.dtype).max, out=words, where=words < 0)


@compiled
def _argsort(key: Int[Array, " size"]) -> Int[Array, " size"]:
    return jnp.argsort(key, stable=True, dtype=np.int32)


def _band_numbers(keys: Float[np.ndarray, "size keys"], distances: bool) -> UInt8[np.ndarray, " _"]:
    """Thin bands on both sides of 0, where a payoff switches. Any other key gets equal bands."""
    band = np.zeros(len(keys), np.uint8)
    count = len(_BAND_CUTS) + 1
    for key in keys.T:
        finite = key[np.isfinite(key)]
        if not len(finite):
            continue
        if distances or finite.min() < 0 < finite.max():
            cuts = _BAND_CUTS * finite.std(dtype=np.float64)
        else:
            cuts = np.quantile(finite, np.arange(1, count) / count)
        band *= count
        for cut in cuts:
            band += key >= cut
    return band


def _sketch(
    noise: Noise,
    integrand: AbstractIntegrand,
    rows: UInt32[np.ndarray, " rows"],
    keys: Float[np.ndarray, "rows keys"],
) -> Float32[np.ndarray, "rows scenarios"]:
    moves = [(scale, np.zeros(noise.dim)) for scale in (1.0, _STRETCH, 1 / _STRETCH)]
    ends = min(256, len(rows) // 2)
    for key in keys.T:
        # The direction from a key's lowest paths to its highest needs no gradient.
        by_key = rows[np.argsort(key, kind="stable")]
        low, high = (draws_at(noise, some)[0].mean(0) for some in (by_key[:ends], by_key[-ends:]))
        moves += [(1.0, side * _SHIFT * unit(high - low).astype(float)) for side in (1, -1)]
    found = moved_values_at(noise, integrand, rows, moves)
    columns = [each.reshape(len(rows), -1).sum(axis=1) for each in found]
    with np.errstate(over="ignore"):
        sketch = np.stack(columns, axis=1).astype(np.float32)
    return np.nan_to_num(np.where(np.isfinite(sketch), sketch, sketch[:, :1]))
