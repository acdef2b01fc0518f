"""Evaluating an integrand on a database's paths: on all of them, or on a chosen few."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Float, Float32, UInt32

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import sequential_map
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import block_size, compiled
from jaxsdmc.runtime.dispatch import dispatch
from jaxsdmc.runtime.hosts import Devices
from jaxsdmc.sdmc.keys import Keys
from jaxsdmc.sdmc.noise import Draws, Noise
from jaxsdmc.tracing.hoisting import hoisted

_JOB = 2**14  # paths: enough to hide the cost of a call
_CHUNK = 256  # chosen paths come in chunks of one size, so that any number of them share a program

Perturbation = tuple[float, Float[np.ndarray, " dim"]]
"""A factor on the noise, and a shift of it."""


def evaluate_all(
    noise: Noise, keys: Keys, size: int, devices: Devices
) -> tuple[Float[np.ndarray, "size keys"], Float32[np.ndarray, " size"]]:
    """Every path's keys and weighted payoff, by index."""
    block = block_size(noise.dim)
    length = max(block, _JOB)
    starts = np.arange(0, size, length, dtype=np.uint32)
    found, values = dispatch(_job, (noise, keys, block, length), starts, devices)
    return found.reshape(-1, found.shape[-1])[:size], values.reshape(-1)[:size]


@compiled
def _job(
    noise: Noise, keys: Keys, block: int, length: int, start: UInt32[Array, ""]
) -> tuple[Float[Array, "blocks block keys"], Float32[Array, "blocks block"]]:
    def one_block(start: UInt32[Array, ""]) -> tuple[Array, Array]:
        z, weights = noise.draw_block(start, block)
        found, values = jax.vmap(lambda z: (keys(z), keys.integrand(z).sum()))(z)
        return found, (weights * values).astype(np.float32)

    return lax.map(hoisted(one_block, start), start + np.arange(0, length, block, dtype=np.uint32))


def draws_at(noise: Noise, indices: UInt32[Array, " n"]) -> Draws:
    return _in_chunks(lambda chunk: _draws(noise, chunk), indices, noise)


def values_at(
    noise: Noise, integrand: AbstractIntegrand, indices: UInt32[Array, " n"]
) -> Float[Array, "n ..."]:
    """The weighted payoffs of some paths."""
    return moved_values_at(noise, integrand, indices, [(1.0, np.zeros(noise.dim))])[0]


def moved_values_at(
    noise: Noise,
    integrand: AbstractIntegrand,
    indices: UInt32[Array, " n"],
    moves: list[Perturbation],
) -> list[Float[Array, "n ..."]]:
    def values(chunk: UInt32[Array, " chunk"]) -> list[Float[Array, "chunk ..."]]:
        draws = _draws(noise, chunk)
        return [_values(integrand, *draws, np.asarray(scale), shift) for scale, shift in moves]

    return _in_chunks(values, indices, (noise, integrand))


@compiled
def _draws(noise: Noise, indices: UInt32[Array, " n"]) -> Draws:
    return noise.draw(indices)


@compiled
def _values(
    integrand: AbstractIntegrand, z: Array, weights: Array, scale: Array, shift: Array
) -> Float[Array, "n ..."]:
    return jax.vmap(lambda z, weight: weight * integrand(scale * z + shift))(z, weights)


def _in_chunks(fn: Callable[[Array], Any], indices: UInt32[Array, " n"], closure: Any) -> Any:
    count = len(indices)
    chunks = xp.pad(indices, (0, -count % _CHUNK), "edge").reshape(-1, _CHUNK)
    results = sequential_map(fn, chunks, closure)
    return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[:count], results)
