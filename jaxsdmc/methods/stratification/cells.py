"""The grid of strata along several directions, and conditional normal draws within it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsdmc.core.allocation import AllocatedPlan, allocate_pairs
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Block
from jaxsdmc.methods.stratification.tilts import tilts
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import look_up, materialised, matmul
from jaxsdmc.numerics.intervals import Interval
from jaxsdmc.numerics.linalg import orthonormal
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.normal import FAR
from jaxsdmc.numerics.random import Words, fold, threefry
from jaxsdmc.numerics.types import Array

_PARALLEL = 1e-12  # stands in for a direction's independent part when it has none


class Cells(Module):
    """The product grid of intervals `edges[m][i] < directions[m] · z < edges[m][i + 1]`.

    The directions need not be orthogonal (Jourdain, Lapeyre and Sabino). Each coordinate of their
    Gram-Schmidt basis is drawn in turn from a normal truncated to its interval, given the earlier
    ones. The sample's weight is the product of those intervals' probabilities, times the likelihood
    ratio of any tilt. A cell's own probability is never needed.
    """

    basis: Float[Array, "count dim"]
    loadings: Float[Array, "count count"]  # directions = loadings @ basis, lower triangular
    edges: tuple[Float[Array, " _"], ...]
    tilts: Float[Array, "count-1 cells"]

    def __init__(
        self,
        directions: Float[Array, "count dim"],
        cuts: list[Float[np.ndarray, " _"]],
        least_angle: float = 0.0,
    ) -> None:
        """A direction within `least_angle` degrees of the earlier ones is made orthogonal."""
        self.basis = orthonormal(directions)
        loadings = xp.tril(matmul(directions, self.basis.T))
        close = xp.diagonal(loadings) < math.sin(math.radians(least_angle))
        self.loadings = xp.where(close[:, None], np.eye(len(directions)), loadings)
        self.edges = tuple(np.concatenate([[-FAR], xp.ndtri(each), [FAR]]) for each in cuts)
        self.tilts = tilts(self.loadings, self.edges)

    @property
    def directions(self) -> Float[Array, "count dim"]:
        return matmul(self.loadings, self.basis)

    @property
    def centres(self) -> list[Float[np.ndarray, " _"]]:
        """The median of each interval along each direction."""
        from scipy.special import ndtr, ndtri  # slow to import

        return [ndtri((ndtr(each[:-1]) + ndtr(each[1:])) / 2) for each in self.edges]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(each) - 1 for each in self.edges)

    def draw(
        self, cell: Int[Array, " pairs"], block: Block
    ) -> tuple[Float[Array, "size dim"], Float[Array, "2 pairs"]]:
        """Two normal vectors in each of the numbered cells, and their weights."""
        earlier: list[Float[Array, "2 pairs"]] = []
        weights = jnp.ones((2, len(cell)))
        for m in range(len(self.edges)):
            interval, tilt = self._interval(cell, earlier, block)
            words = threefry(fold(block.seed, 0), block.counters[::2], np.uint32(m))
            x = _draw(interval, words, block)
            weights = weights * interval.mass
            if tilt is not None:
                x, weights = x + tilt, weights * jnp.exp(-tilt * (x + tilt / 2))
            earlier.append(x)

        z = w = block.normals(self.basis.shape[1])
        for row, x in zip(self.basis, earlier, strict=True):
            z = z + (x.T.reshape(-1) - matmul(w, row))[:, None] * row
        return z, weights

    def _interval(
        self, cell: Int[Array, " pairs"], earlier: list[Array], block: Block
    ) -> tuple[Interval, Float[Array, " pairs"] | None]:
        """The next coordinate's interval less its tilt, given the earlier ones; and that tilt."""
        m = len(earlier)
        tilt = jnp.asarray(self.tilts[m]) if m < len(self.tilts) else None
        scale = jnp.maximum(self.loadings[m, m], _PARALLEL)
        shift = 0.0 if tilt is None else tilt * scale
        edges = jnp.asarray(self.edges[m]).reshape(-1, *[1] * len(self.shape[m + 1 :]))
        low, high = (
            jnp.broadcast_to(each, self.shape).reshape(-1) - shift
            for each in (edges[:-1], edges[1:])
        )
        # Tabulate by cell, and gather separately: a loop with a gather in it does not vectorise.
        tables = (low, high) if earlier else Interval.between(low, high)
        entries, tilt = materialised(
            lambda: jax.tree.map(lambda table: look_up(table, cell), (tables, tilt)), block.start
        )
        if not earlier:
            return entries, tilt
        offset = sum(self.loadings[m, j] * x for j, x in enumerate(earlier))
        return Interval.between(*((edge - offset) * (1 / scale) for edge in entries)), tilt


def _draw(interval: Interval, words: Words, block: Block) -> Float[Array, "2 pairs"]:
    ranks = materialised(lambda: jnp.stack(words), block.start)
    # An empty cell's draw has no weight, but must still be a path that can be priced.
    return materialised(
        lambda: jnp.where(interval.mass > 0, interval.draw(ranks), 0.0), block.start
    )


class CellsPlan(AllocatedPlan):
    cells: Cells

    def strata_grid(self) -> tuple[list[Float[np.ndarray, " _"]], Float[np.ndarray, "..."], str]:
        from scipy.special import ndtr  # slow to import

        edges = [ndtr(np.asarray(each, float)) for each in self.cells.edges]
        return edges, np.reshape(self.allocation, self.cells.shape), "quantile along direction"

    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        cell, fraction = allocate_pairs(self.allocation, block)
        z, weights = self.cells.draw(cell, block)
        factors = materialised(lambda: (weights / fraction).T.reshape(-1), block.start)
        return jax.vmap(lambda z, factor: integrand(z) * factor)(z, factors)
