"""Neyman allocation: samples in proportion to each cell's standard deviation in a pilot.

A pilot has few samples in each cell, so a rare event, such as a distant knock-out, shows in one
cell and not in its neighbours. Kernel smoothing over nearby cells repairs that, but blurs a
discontinuity that does lie in one cell. The bandwidth is chosen by two-fold cross-validation.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, UInt32

from jaxsdmc.core.allocation import allocate_pairs
from jaxsdmc.core.estimate import rounding_error
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Block
from jaxsdmc.methods.stratification.cells import Cells, CellsPlan
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.linalg import unit
from jaxsdmc.numerics.random import Seed, fold
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.tracing.hoisting import hoisted

_BLOCK = 512
_FLOOR = 0.02  # of an equal share, since a pilot that saw only zeros proves nothing
_LOCAL_FLOOR = 0.2  # of the mean standard deviation of nearby cells
_BANDWIDTHS = (0.0, 0.03, 0.08)  # in standard deviations along a direction
_KERNEL = ((1, 0.5), (2, 0.35), (4, 0.15))  # box windows, in bandwidths, and their weights


def reallocated(
    plan: CellsPlan, integrand: AbstractIntegrand, seed: Seed, points: int, rounds: int
) -> CellsPlan:
    """The plan with its allocation estimated from `rounds` pilots of `points` samples.

    Each pilot is allocated by the estimate so far: the adaptive rule of Etoré and Jourdain.
    """
    totals = np.zeros((2, 2, plan.strata))
    for done in range(rounds):
        totals = totals + _observe(plan, integrand, fold(seed, done), np.uint32(points))
        plan = CellsPlan(_cross_validated(totals[0], totals[1], plan.cells), plan.cells)
    return plan


def _cross_validated(
    pairs: Float[Array, "2 cells"], squares: Float[Array, "2 cells"], cells: Cells
) -> Float[Array, " cells"]:
    squares = unit(xp.where(xp.isfinite(squares), squares, 0.0).reshape(-1)).reshape(squares.shape)
    halves = squares / xp.maximum(pairs, 1)
    variances = xp.concatenate([halves, squares.sum(axis=0)[None] / pairs.sum(axis=0)])
    shares = xp.stack([_shares(variances, cells, bandwidth) for bandwidth in _BANDWIDTHS])
    losses = (halves[::-1] / shares[:, :2]).sum(axis=(1, 2))
    return shares[losses.argmin(), 2]


def _shares(
    variances: Float[Array, "n cells"], cells: Cells, bandwidth: float
) -> Float[Array, "n cells"]:
    grid = variances.reshape(-1, *cells.shape)
    grid = _along_each(grid, cells, partial(_smoothed, bandwidth=bandwidth))
    deviations = _along_each(xp.sqrt(grid), cells, _floored).reshape(variances.shape)
    typical = deviations.mean(axis=1, keepdims=True)
    deviations = xp.maximum(deviations, _FLOOR * typical) + (typical == 0)
    return deviations / deviations.sum(axis=1, keepdims=True)


def _along_each(grid: Array, cells: Cells, change: Callable[[Array, np.ndarray], Array]) -> Array:
    for axis, centres in enumerate(cells.centres, start=1):
        grid = xp.moveaxis(change(xp.moveaxis(grid, axis, -1), centres), -1, axis)
    return grid


def _smoothed(variances: Float[Array, "... size"], centres: np.ndarray, bandwidth: float) -> Array:
    if not bandwidth:
        return variances
    return sum(weight * _mean_within(variances, centres, n * bandwidth) for n, weight in _KERNEL)


def _floored(deviations: Float[Array, "... size"], centres: np.ndarray) -> Array:
    """Each standard deviation, raised to a share of its neighbours' mean."""
    nearby = _mean_within(deviations, np.arange(len(centres)), max(len(centres) // 64, 1) + 0.5)
    return xp.maximum(deviations, _LOCAL_FLOOR * nearby)


def _mean_within(values: Float[Array, "... size"], places: np.ndarray, radius: float) -> Array:
    sums = xp.cumsum(xp.concatenate([0 * values[..., :1], values], axis=-1), axis=-1)
    low, high = np.searchsorted(places, [places - radius, places + radius])
    return xp.maximum(sums[..., high] - sums[..., low], 0.0) / (high - low)


@compiled
def _observe(
    plan: CellsPlan, integrand: AbstractIntegrand, seed: Seed, points: UInt32[Array, ""]
) -> Float[Array, "2 2 cells"]:
    """The count of pairs, and the sum of their squared differences, in each half of each cell."""
    zero = jnp.uint32(0)
    half = np.arange(_BLOCK // 2) % 2

    def observe(start: UInt32[Array, ""]) -> tuple[Array, Array]:
        block = Block(seed, zero, start, zero, points, _BLOCK)
        cell, fraction = allocate_pairs(plan.allocation, block)
        values = plan.sample(integrand, block).reshape(len(cell), 2, -1)
        differences = values[:, 0] - values[:, 1]
        differences *= abs(differences) > rounding_error(abs(values[:, 0]))  # not variance
        squares = ((differences * fraction[:, None] * plan.strata) ** 2).sum(axis=1)
        counts = block.positions[::2] < points
        return cell, jnp.where(counts, jnp.stack([jnp.ones_like(squares), squares]), 0.0)

    body = hoisted(observe, zero)

    def add(i: UInt32[Array, ""], totals: Array) -> Array:
        cell, seen = body(i * np.uint32(_BLOCK))
        return totals.at[:, half, cell].add(seen)

    return lax.fori_loop(zero, (points - 1) // _BLOCK + 1, add, jnp.zeros((2, 2, plan.strata)))
