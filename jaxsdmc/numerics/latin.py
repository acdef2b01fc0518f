"""Latin hypercubes, a block at a time: each permutation is a hash, so none is ever stored."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, UInt32

from jaxsdmc.numerics.arrays import materialised
from jaxsdmc.numerics.normal import normal_from_bits
from jaxsdmc.numerics.random import Seed, bits, fold
from jaxsdmc.numerics.types import Array

_ROUNDS = 4
_ONE = np.uint32(1)


def latin_normals(
    seed: Seed, counters: UInt32[Array, " n"], sizes: UInt32[Array, " n"], dim: int
) -> Float[Array, "n dim"]:
    """Normal points, each from a hypercube whose size is a power of two.

    Points whose counters run from one multiple of their size to the next have one in each of as
    many equally likely intervals, in every coordinate.
    """
    keys = bits(fold(seed, 0), jnp.arange(2 * _ROUNDS + 1, dtype=np.uint32), dim)
    keys = materialised(lambda: keys, seed[0])
    spare = lax.clz(sizes)[:, None] + _ONE  # the low bits of a word, which place it in its interval
    mask, half = sizes[:, None] - _ONE, (np.uint32(33) - spare) >> _ONE

    def words() -> UInt32[Array, "n dim"]:
        # Each step permutes the low bits. The last makes every point exactly uniform by itself.
        x = counters[:, None]
        for factor, offset in zip(keys[:_ROUNDS], keys[_ROUNDS:-1], strict=True):
            x = ((x + offset) * (factor | _ONE)) & mask
            x = x ^ (x >> half)
        interval = (x + keys[-1]) << spare
        return interval | (bits(seed, counters, dim) >> (np.uint32(32) - spare))

    return normal_from_bits(materialised(words, seed[0]))
