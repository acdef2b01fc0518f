"""How many samples each cell gets."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsdmc.core.allotment import allot
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Block
from jaxsdmc.methods.stratification.cells import Cells
from jaxsdmc.numerics.arrays import float_dtype, namespace, on_host
from jaxsdmc.numerics.compiling import compiled
from jaxsdmc.numerics.programs import hoisted
from jaxsdmc.numerics.random import Seed, fold
from jaxsdmc.numerics.types import Array

_BLOCK = 512
_FLOOR = 0.03  # the share that is spread equally, since a pilot that saw only zeros proves nothing
_BORROWED = 0.05  # of each neighbour's variance, for a cell that a boundary only just enters


def equal_shares(cells: Cells) -> Float[np.ndarray, " cells"]:
    return np.full(cells.count, 1 / cells.count)


def optimal_shares(
    integrand: AbstractIntegrand, cells: Cells, seed: Seed, points: int, rounds: int
) -> Float[Array, " cells"]:
    """Shares in proportion to each cell's standard deviation, from rounds of `points` samples.

    The first round is equal. Each later one follows the shares so far (Etoré and Jourdain), and so
    refines the cells that matter.
    """
    shares, moments = equal_shares(cells), np.zeros((3, cells.count))
    for done in range(rounds):
        moments = moments + on_host(_moments(integrand, cells, shares, fold(seed, done), points))
        counts, sums, squares = moments
        xp = namespace(moments)
        variances = xp.maximum(squares - sums**2 / counts, 0.0) / (counts - 1)
        variances = _blurred(xp.where(xp.isfinite(variances), variances, 0.0).reshape(cells.shape))
        deviations = xp.sqrt(variances).reshape(-1)
        deviations = deviations + (deviations.sum() == 0)
        shares = (1 - _FLOOR) * deviations / deviations.sum() + _FLOOR / cells.count
    return shares


def _blurred(variances: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    xp = namespace(variances)
    result = variances
    for axis, size in enumerate(variances.shape):
        for step in (-1, 1):
            neighbour = xp.take(variances, np.clip(np.arange(size) + step, 0, size - 1), axis=axis)
            result = xp.maximum(result, _BORROWED**2 * neighbour)
    return result


@compiled
def _moments(
    integrand: AbstractIntegrand, cells: Cells, shares: Array, seed: Seed, points: int
) -> Float[Array, "3 cells"]:
    """The count, sum and sum of squares of the weighted values in each cell."""
    zero = jnp.uint32(0)

    def observe(start: Array) -> tuple[Array, Array]:
        block = Block(seed, zero, start, zero, jnp.uint32(points), _BLOCK)
        cell, _ = allot(shares, block)
        z, weights = jax.vmap(cells.draw)(cell, block.normals(integrand.dim))
        values = weights * jax.vmap(integrand)(z).reshape(_BLOCK, -1).sum(axis=1)
        powers = jnp.stack([jnp.ones_like(values), values, values * values])
        return cell, jnp.where(block.positions < block.points, powers, 0.0)

    body = hoisted(observe, zero)

    def add(i: Array, moments: Array) -> Array:
        cell, powers = body(jnp.uint32(i * _BLOCK))
        return moments.at[:, cell].add(powers)

    return lax.fori_loop(0, -(-points // _BLOCK), add, jnp.zeros((3, cells.count), float_dtype()))
