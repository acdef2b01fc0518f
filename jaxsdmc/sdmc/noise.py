"""Where a database's paths come from: a rule that turns a path's index into its noise vector."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt32

from jaxsdmc.core.checks import NON_NEGATIVE, Numbers, finite_numbers, numbers, require
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.linalg import Rotation
from jaxsdmc.numerics.random import Seed, fold, normals
from jaxsdmc.numerics.sobol import sobol_normals
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.program import Program

Draws = tuple[Float[Array, "n dim"], Float[Array, " n"]]
"""Noise vectors, and the weight of each."""

Measure = Callable[[Array], tuple[Array, Array]]
"""Maps a standard normal vector to a draw from another distribution, and its importance weight."""


class Noise(eqx.Module):
    """Numbered vectors whose weighted mean of any function estimates its mean over normals."""

    dim: int = eqx.field(static=True)

    @abstractmethod
    def draw(self, indices: UInt32[Array, " n"]) -> Draws: ...

    def draw_block(self, start: UInt32[Array, ""], count: int) -> Draws:
        """`count` paths from `start` on. `count`, a power of two, divides `start`."""
        return self.draw(start + np.arange(count, dtype=np.uint32))

    @property
    def points(self) -> int | None:
        """How many consecutive paths make one replicate, unless all paths are independent."""
        return None

    @property
    def weighted(self) -> bool:
        return False


def _unweighted(z: Float[Array, "n dim"]) -> Draws:
    return z, jnp.ones(len(z), z.dtype)


class RandomNoise(Noise):
    """Independent normals, hashed from the seed and the index."""

    seed: Seed

    def draw(self, indices: UInt32[Array, " n"]) -> Draws:
        return _unweighted(normals(self.seed, indices, self.dim))


class SobolNoise(Noise):
    """Independent scrambles of the first `2^bits` Sobol points, one after another."""

    seed: Seed
    bits: int = eqx.field(static=True)
    rotation: Rotation | None

    def draw(self, indices: UInt32[Array, " n"]) -> Draws:
        return self._rotated(jax.vmap(lambda index: self._normals(index, 1)[0])(indices))

    def draw_block(self, start: UInt32[Array, ""], count: int) -> Draws:
        if count > self.points:
            return super().draw_block(start, count)
        return self._rotated(self._normals(start, count))

    @property
    def points(self) -> int:
        return 1 << self.bits

    def _normals(self, start: UInt32[Array, ""], count: int) -> Float[Array, "count dim"]:
        replicate, point = start >> np.uint32(self.bits), start & np.uint32(self.points - 1)
        return sobol_normals(fold(self.seed, replicate), point, count, self.dim)

    def _rotated(self, z: Float[Array, "n dim"]) -> Draws:
        return _unweighted(z if self.rotation is None else self.rotation(z))


class GivenNoise(Noise):
    """The user's own vectors, which are taken to be independent."""

    vectors: Float[Array, "size dim"]
    weights: Float[Array, " size"] | None

    @classmethod
    def checked(cls, dim: int, vectors: Numbers, weights: Numbers | None) -> Self:
        vectors = finite_numbers("vectors", vectors, (2,))
        if vectors.shape[1] != dim or len(vectors) < 2:
            raise ValueError(
                f"vectors must be at least 2 rows of length {dim}, one entry for each normal, but "
                f"have shape {vectors.shape}"
            )
        if weights is not None:
            weights = numbers("weights", weights, (1,))
            if len(weights) != len(vectors):
                raise ValueError(
                    f"weights has {len(weights):,} entries, but vectors has {len(vectors):,} rows"
                )
            if abs(weights.sum() - 1) < 1e-5:
                raise ValueError(
                    "weights must be likelihood ratios, which average about 1, but they add up to "
                    f"1: multiply them by {len(weights):,}"
                )
            require(NON_NEGATIVE, "weights", weights)
        return cls(dim, vectors, weights)

    def draw(self, indices: UInt32[Array, " n"]) -> Draws:
        z = jnp.take(self.vectors, indices, axis=0, mode="clip")
        if self.weights is None:
            return _unweighted(z)
        return z, jnp.take(self.weights, indices, mode="clip")

    @property
    def weighted(self) -> bool:
        return self.weights is not None


class MeasuredNoise(Noise):
    """Other noise, mapped to the user's measure."""

    base: Noise
    measure: Program  # returns the vector with its weight appended

    def __init__(self, base: Noise, measure: Measure) -> None:
        def joined(z: Float[Array, " dim"]) -> Float[Array, " dim+1"]:
            pair: Any = measure(z) if callable(measure) else None
            shapes = [jnp.shape(each) for each in pair] if isinstance(pair, tuple) else None
            if shapes != [z.shape, ()]:
                raise ValueError(
                    f"measure must be a function that takes a vector of shape {z.shape} and "
                    f"returns a pair, such a vector and its weight, but is {measure!r}"
                    + (f", which returns shapes {shapes}" if shapes else "")
                )
            return jnp.append(*pair)

        self.dim, self.base = base.dim, base
        self.measure = Program.trace(joined, jax.ShapeDtypeStruct((base.dim,), float_dtype()))

    def draw(self, indices: UInt32[Array, " n"]) -> Draws:
        return self._mapped(*self.base.draw(indices))

    def draw_block(self, start: UInt32[Array, ""], count: int) -> Draws:
        return self._mapped(*self.base.draw_block(start, count))

    @property
    def points(self) -> int | None:
        return self.base.points

    @property
    def weighted(self) -> bool:
        return True

    def _mapped(self, z: Float[Array, "n dim"], weights: Float[Array, " n"]) -> Draws:
        joined = jax.vmap(self.measure)(z)
        return joined[:, :-1], weights * joined[:, -1]
