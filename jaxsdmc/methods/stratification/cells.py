"""The cells that cuts along several directions make, and how to draw a normal vector in one."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsdmc.numerics.arrays import matmul, namespace
from jaxsdmc.numerics.linalg import orthonormal
from jaxsdmc.numerics.normal import FAR, mass, truncated
from jaxsdmc.numerics.types import Array

_PARALLEL = 1e-30  # stands in for a direction's independent part when it has none


class Cells(eqx.Module):
    """The product grid of intervals `edges[m][i] < directions[m] · z < edges[m][i + 1]`.

    The directions need not be orthogonal. Each coordinate of their Gram-Schmidt basis is drawn in
    turn, from the interval that the earlier ones leave it, and the product of those intervals'
    probabilities is the sample's weight. A cell's own probability is never needed.
    """

    basis: Float[Array, "count dim"]
    loadings: Float[Array, "count count"]  # directions = loadings @ basis, lower triangular
    edges: tuple[Float[Array, " _"], ...]

    def __init__(
        self, directions: Float[Array, "count dim"], cuts: list[Float[np.ndarray, " _"]]
    ) -> None:
        from scipy.special import ndtri  # slow to import

        self.basis = orthonormal(directions)
        self.loadings = namespace(directions).tril(matmul(directions, self.basis.T))
        self.edges = tuple(np.concatenate([[-FAR], ndtri(each), [FAR]]) for each in cuts)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(each) - 1 for each in self.edges)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def draw(
        self, cell: Int[Array, ""], w: Float[Array, " dim"]
    ) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
        """Move a standard normal `w` into the cell. Return it with its weight."""
        free = [(w * row).sum() for row in self.basis]
        drawn: list[Array] = []
        z, weight = w, jnp.ones((), w.dtype)
        for m, index in enumerate(jnp.unravel_index(cell, self.shape)):
            taken = sum(self.loadings[m, j] * x for j, x in enumerate(drawn))
            scale = jnp.maximum(self.loadings[m, m], _PARALLEL)
            edges = jnp.asarray(self.edges[m])
            low, high = (jnp.clip((edges[index + i] - taken) / scale, -FAR, FAR) for i in (0, 1))
            probability = mass(low, high)
            # An empty cell's draw has no weight, but must still be a path that can be priced.
            drawn.append(jnp.where(probability > 0, truncated(low, high, free[m]), 0.0))
            z, weight = z + (drawn[m] - free[m]) * self.basis[m], weight * probability
        return z, weight
