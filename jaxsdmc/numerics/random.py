"""Counter-based random bits: word `j` of sample `i` is a hash of the key, `i` and `j`.

So a sample is the same whichever block, core or device computes it, and a path can be stored as
its index. The hash is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), as in
`jax.random`, but unrolled so that it vectorises, and written so that it also runs in NumPy.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from jaxsdmc.numerics.arrays import is_key, materialised, namespace, on_host
from jaxsdmc.numerics.normal import normal_from_bits

Seed = UInt32[Array, "2"]
"""The two words of a key."""

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_FOLD = np.uint32(0xFFFFFFFF)  # a coordinate that no sample has, kept for deriving seeds


def threefry(seed: Seed, x0: Any, x1: Any) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
    """Hash the counter `(x0, x1)` into two words."""
    with np.errstate(over="ignore"):
        keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
        x0, x1 = x0 + keys[0], x1 + keys[1]
        for group in range(1, 6):
            for turn in _ROTATIONS[(group - 1) % 2]:
                x0 = x0 + x1
                x1 = x0 ^ ((x1 << np.uint32(turn)) | (x1 >> np.uint32(32 - turn)))
            x0, x1 = x0 + keys[group % 3], x1 + (keys[(group + 1) % 3] + np.uint32(group))
    return x0, x1


def bits(seed: Seed, samples: UInt32[Array, " n"], dim: int) -> UInt32[Array, "n dim"]:
    """The first `dim` words of each of the numbered samples."""
    x0, x1 = threefry(seed, samples[:, None], np.arange(dim, dtype=np.uint32)[None])
    return x0 ^ x1


def normals(seed: Seed, samples: UInt32[Array, " n"], dim: int) -> Float[Array, "n dim"]:
    """Independent standard normals, a row for each of the numbered samples."""
    seed, samples = jnp.asarray(seed), jnp.asarray(samples)
    return normal_from_bits(materialised(lambda: bits(seed, samples, dim), samples[0]))


def fold(seed: Seed, index: ArrayLike) -> UInt32[Array, "... 2"]:
    """An independent seed for each index."""
    xp = namespace(seed, index)
    return xp.stack(threefry(on_host(seed), xp.asarray(index, np.uint32), _FOLD), axis=-1)


def seed_of(key: PRNGKeyArray) -> Seed:
    """The words of one JAX key, typed or raw, folded to two if its generator has more."""
    words = on_host(jax.random.key_data(key) if is_key(key) else key)
    if getattr(words, "dtype", None) != np.uint32 or words.shape not in ((2,), (4,)):
        raise ValueError(f"key must be one JAX key, such as jax.random.key(0), but is {key!r}")
    if is_key(key) and key.shape:
        raise ValueError(f"key must be one key, but has shape {key.shape}: use jax.vmap for many")
    return words if len(words) == 2 else fold(fold(words[:2], words[2]), words[3])


def key_of(seed: Seed) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jax.device_put(seed), impl="threefry2x32")
