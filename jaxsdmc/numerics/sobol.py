"""Scrambled Sobol points, a block at a time.

The scramble is nested, like Owen's, but comes from a hash (the idea of Laine and Karras, 2011):
on a word whose bits are reversed, adding and multiplying change each digit as a function of the
digits before it alone. Every step is a bijection and the first adds a random word, so each point is
exactly uniform on the 32-bit grid.
"""

from functools import cache, partial
from importlib.resources import files
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, UInt32

from jaxsdmc.numerics.arrays import materialised
from jaxsdmc.numerics.normal import normal_from_bits
from jaxsdmc.numerics.random import Seed, bits, fold
from jaxsdmc.numerics.types import Array

DIMENSIONS = 4096
"""Coordinates past these are pseudo-random."""

_BITS = 32
_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))


def reverse_bits(words: Any) -> Any:
    for width, pattern in _SWAPS:
        shift, mask = np.uint32(width), np.uint32(pattern)
        words = ((words >> shift) & mask) | ((words & mask) << shift)
    return words


@cache
def _direction_numbers(dim: int) -> UInt32[np.ndarray, "32 dim"]:
    """Joe and Kuo's direction numbers, with their bits reversed."""
    with (files(__package__) / "joe_kuo.npz").open("rb") as file, np.load(file) as table:
        polynomials, initial = table["polynomials"][:dim], table["initial"][:dim].T
    degrees = np.frexp(polynomials)[1] - 1
    columns = np.arange(dim)
    numbers = np.zeros((_BITS, dim), np.uint32)
    for k in range(_BITS):
        following = numbers[np.maximum(k - degrees, 0), columns] >> degrees.astype(np.uint32)
        for back in range(1, min(k, degrees.max()) + 1):
            term = (polynomials >> np.maximum(degrees - back, 0)) & (back <= degrees)
            following ^= numbers[k - back] * term.astype(np.uint32)
        given = initial[min(k, len(initial) - 1)].astype(np.uint32) << np.uint32(_BITS - 1 - k)
        numbers[k] = np.where(k < degrees, given, following)
        numbers[k, 0] = 1 << (_BITS - 1 - k)
    return reverse_bits(numbers)


@cache
def _first_points(count: int, dim: int) -> UInt32[np.ndarray, "count dim"]:
    points = np.zeros((1, dim), np.uint32)
    for numbers in _direction_numbers(dim)[: count.bit_length() - 1]:
        points = np.concatenate([points, points ^ numbers])
    return points


def reversed_points(indices: UInt32[Array, " n"], dim: int) -> UInt32[Array, "n dim"]:
    """Any points of the unscrambled sequence, with their bits reversed."""
    digits = (indices[:, None] >> np.arange(_BITS, dtype=np.uint32)) & np.uint32(1)
    terms = digits[:, :, None] * _direction_numbers(dim)
    return lax.reduce(terms, np.uint32(0), lax.bitwise_xor, (1,))


def scramble(seed: Seed, words: UInt32[Array, "n dim"]) -> UInt32[Array, "n dim"]:
    """Scramble reversed words, each column independently, and put their bits back in order."""
    return _hashed(words, _keys(seed, words.shape[1]))  # apart, so that the keys leave a loop


@partial(jax.jit, static_argnums=1)
def _keys(seed: Seed, dim: int) -> UInt32[Array, "5 dim"]:
    return bits(seed, jnp.arange(5, dtype=np.uint32), dim)


@jax.jit
def _hashed(words: UInt32[Array, "n dim"], keys: UInt32[Array, "5 dim"]) -> UInt32[Array, "n dim"]:
    one = np.uint32(1)

    def hashed() -> UInt32[Array, "n dim"]:
        x = words + keys[0]
        x = x ^ (x * (keys[1] << one))
        x = x * (keys[2] | one) + keys[3]
        return reverse_bits(x ^ (x * (keys[4] << one)))

    return materialised(hashed, keys[0, 0])


def sobol_normals(
    seed: Seed, start: UInt32[Array, ""], count: int, dim: int
) -> Float[Array, "count dim"]:
    """`count` points from `start` on, as normals. `count`, a power of two, divides `start`."""
    covered = min(dim, DIMENSIONS)
    words = scramble(seed, _first_points(count, covered) ^ reversed_points(start[None], covered))
    if dim > covered:
        rest = bits(fold(seed, 0), start + np.arange(count, dtype=np.uint32), dim - covered)
        words = jnp.concatenate([words, rest], axis=1)
    return normal_from_bits(words)
