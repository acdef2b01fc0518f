"""The log path along the line through `z` in one direction: `levels + slopes · x`."""

from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.core.model import Model
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.types import Array


class Section(NamedTuple):
    levels: Float[Array, " entries"]
    slopes: Float[Array, " entries"]
    weight: Float[Array, ""] | float = 1.0  # the path's, which is the same all along the line


class Line(eqx.Module):
    direction: Float[Array, " dim"]

    @abstractmethod
    def through(self, z: Float[Array, " dim"]) -> Section: ...


class DenseLine(Line):
    """For a small model that is affine in all its normals. One matrix does the model's work, the
    projection, and any rotation."""

    origin: Float[Array, " entries"]
    loadings: Float[Array, "dim entries"]
    slopes: Float[Array, " entries"]

    def through(self, z: Float[Array, " dim"]) -> Section:
        return Section(self.origin + matmul(z, self.loadings), self.slopes)


class ModelLine(Line):
    """For any other: the model runs once, with its derivative along the direction."""

    model: Model
    times: Float[Array, " steps"]

    def through(self, z: Float[Array, " dim"]) -> Section:
        direction = jnp.asarray(self.direction, z.dtype)
        path, along = jax.jvp(lambda z: self.model.path(z, self.times), (z,), (direction,))
        assert path.log_growth is not None
        slopes = along.log_growth.reshape(-1)
        return Section(
            path.log_growth.reshape(-1) - slopes * matmul(z, direction), slopes, path.weight
        )
