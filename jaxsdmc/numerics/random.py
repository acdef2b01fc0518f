"""Counter-based random bits: word `j` of sample `i` is a hash of the key, `i` and `j`.

So a sample is the same whichever block, core or device computes it, and a path can be stored as
its index. The hash is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), as in
`jax.random`, but unrolled so that it vectorises, and written so that it also runs in NumPy.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Float, PRNGKeyArray, UInt32

from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import materialised
from jaxsdmc.numerics.elementary import cosine, log, sine
from jaxsdmc.numerics.types import Array, is_key

Seed = UInt32[Array, "2"]
"""The two words of a key."""

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_FOLD = np.uint32(0xFFFFFFFF)  # a coordinate that no sample has, kept for deriving seeds


def threefry(seed: Seed, x0: Any, x1: Any) -> Words:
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


@partial(jax.jit, static_argnums=2, inline=True)
def normals(seed: Seed, samples: UInt32[Array, " n"], dim: int) -> Float[Array, "n dim"]:
    """Independent standard normals, a row for each of the numbered samples.

    By the Box-Muller transform, which is cheaper than a quantile: counter `j` gives normals `j`
    and `j + ceil(dim / 2)`. None is larger than 6.67.
    """
    pairs = np.arange((dim + 1) // 2, dtype=np.uint32)
    words = _stored_pair(lambda: threefry(seed, samples[:, None], pairs[None]), samples[0])

    def box_muller() -> tuple[Array, Array]:
        u, turn = (
            (lax.bitcast_convert_type(w, np.int32).astype(float) + 0.5) * 2.0**-31 for w in words
        )
        radius, angle = jnp.sqrt(-2 * log(jnp.abs(u))), turn * (np.pi / 2)
        return jnp.where(u < 0, -radius, radius) * cosine(angle), radius * sine(angle)

    return jnp.concatenate(materialised(box_muller, samples[0]), axis=1)[:, :dim]


def _stored_pair(compute: Callable[[], Words], word: UInt32[Array, ""]) -> Words:
    """`materialised`, for two arrays of words that come from one computation.

    A loop that XLA compiles for a CPU has one output, so the two travel as one complex array.
    """

    def packed() -> Array:
        return lax.complex(*(lax.bitcast_convert_type(each, np.float32) for each in compute()))

    def on_cpu() -> Words:
        both = materialised(packed, word)
        real, imaginary = (lax.bitcast_convert_type(x, np.uint32) for x in (both.real, both.imag))
        return real, imaginary

    return lax.platform_dependent(cpu=on_cpu, default=compute)


def fold(seed: Seed, index: ArrayLike) -> UInt32[Array, "... 2"]:
    """An independent seed for each index."""
    return xp.stack(threefry(xp.asarray(seed), xp.asarray(index, np.uint32), _FOLD), axis=-1)


def seed_of(key: PRNGKeyArray) -> Seed:
    """The words of one JAX key, typed or raw, folded to two if its generator has more."""
    if is_key(key) and key.shape:
        raise ValueError(f"key must be one key, but has shape {key.shape}: use jax.vmap for many")
    words = jax.random.key_data(key) if is_key(key) else key
    if getattr(words, "dtype", None) != np.uint32 or words.shape not in ((2,), (4,)):
        raise ValueError(f"key must be one JAX key, such as jax.random.key(0), but is {key!r}")
    words = xp.asarray(words)
    return words if len(words) == 2 else fold(fold(words[:2], words[2]), words[3])


def key_of(seed: Seed) -> PRNGKeyArray:
    """A JAX key with these words, which is concrete if they are, even while `jit` is tracing."""
    with jax.ensure_compile_time_eval():
        return jax.random.wrap_key_data(jax.device_put(seed), impl="threefry2x32")
