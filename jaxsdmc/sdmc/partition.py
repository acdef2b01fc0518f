"""Partitioning the ranks into strata, and allocating the samples to them."""

import heapq
from collections.abc import Callable
from itertools import pairwise
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxsdmc.numerics import xp
from jaxsdmc.numerics.types import Array
from jaxsdmc.sdmc.order import Order

_STEADY = 0.05  # of the nominal payoff's standard deviation
_EVEN = 0.15  # the share of the samples that is spread equally

Score = Callable[[Array, Array], Array]


class Partition(eqx.Module):
    """Strata of consecutive ranks.

    Attributes:
        edges: Stratum `h` holds the ranks from `edges[h]` to just below `edges[h + 1]`.
        shares: Each stratum's share of the samples.
        means: The mean of its nominal values.
        variances: Their variance.
    """

    edges: Int[Array, " strata+1"]
    shares: Float[Array, " strata"]
    means: Float[Array, " strata"]
    variances: Float[Array, " strata"]

    @classmethod
    def equal(cls, order: Order, strata: int) -> Self:
        edges = np.arange(strata + 1, dtype=np.int64) * len(order.values) // strata
        return cls._measured(order, edges, np.full(strata, 1 / strata))

    @classmethod
    def adaptive(cls, order: Order, strata: int) -> Self:
        """Keep halving the stratum with the largest size times standard deviation, move each cut
        to its best place, and sample in proportion to that product (Neyman allocation)."""
        size, rows = len(order.values), len(order.sketch)
        if strata > rows:
            raise ValueError(
                f'strata must be at most {rows:,} for partition="adaptive", but is {strata:,}'
            )
        score = _scores(order.sketch)
        cuts = np.unique(order.bands.astype(np.int64) * rows // size)
        cuts = _halved(cuts if len(cuts) - 1 <= strata else cuts[[0, -1]], strata, score)
        for h in range(1, strata):
            low, high = cuts[h - 1], cuts[h + 1]
            places = np.arange(low + 1, high)
            cuts[h] = places[np.argmin(score(low, places) + score(places, high))]
        shares = (1 - _EVEN) * as_shares(score(cuts[:-1], cuts[1:])) + _EVEN / strata
        return cls._measured(order, cuts * size // rows, shares)

    @classmethod
    def _measured(cls, order: Order, edges: Int[np.ndarray, " _"], shares: np.ndarray) -> Self:
        sizes = np.diff(edges)
        means = np.add.reduceat(order.values, edges[:-1], dtype=np.float64) / sizes
        gaps = np.repeat(means, sizes)
        gaps -= order.values
        variances = np.add.reduceat(np.square(gaps, out=gaps), edges[:-1]) / sizes
        return cls(edges.astype(np.int32), shares, means, variances)

    @property
    def sizes(self) -> Int[Array, " strata"]:
        return self.edges[1:] - self.edges[:-1]


def as_shares(scores: Float[Array, " strata"]) -> Float[Array, " strata"]:
    """In proportion to the scores, or equal if they are all 0."""
    scores = xp.where(xp.isfinite(scores), scores, 0.0)
    scores = scores + (scores.sum() == 0)
    return scores / scores.sum()


def _halved(cuts: Int[np.ndarray, " _"], strata: int, score: Score) -> Int[np.ndarray, " strata+1"]:
    def entry(first: int, stop: int) -> tuple[bool, float, int, int]:
        return stop - first < 2, -score(first, stop), first, stop

    heap = sorted(entry(*each) for each in pairwise(cuts))
    while len(heap) < strata:
        *_, first, stop = heapq.heappop(heap)
        for half in pairwise((first, (first + stop) // 2, stop)):
            heapq.heappush(heap, entry(*half))
    return np.sort([0, *(stop for *_, stop in heap)])


def _scores(sketch: Float[np.ndarray, "rows scenarios"]) -> Score:
    """Size times the standard deviation to expect, near the nominal parameters, of a range of rows.

    A stratum that pays nothing now may pay later. So a payoff that rises steadily through all the
    ranks is added to the sketch's: the larger, the more those differ in shape from the nominal one.
    """
    rows, scenarios = sketch.shape
    centred = sketch - sketch.mean(axis=0, dtype=np.float64)
    nominal = centred[:, :1]
    scale = nominal.std()
    misfit = centred - nominal * (nominal * centred).mean(axis=0) / (scale**2 or 1.0)
    steady = np.linspace(-1, 1, rows) * np.sqrt(3) * (max(_STEADY * scale, misfit.std()) or 1.0)
    columns = np.pad(np.column_stack([centred / np.sqrt(scenarios), steady]), ((1, 0), (0, 0)))
    sums, squares = columns.cumsum(axis=0), (columns**2).sum(axis=1).cumsum()

    def score(first: Array, stop: Array) -> Array:
        second = (stop - first) * (squares[stop] - squares[first])
        return np.sqrt(np.maximum(second - ((sums[stop] - sums[first]) ** 2).sum(axis=-1), 0.0))

    return score
