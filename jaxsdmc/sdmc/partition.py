"""Cutting the ranks into strata, and sharing the samples out among them."""

import heapq
from collections.abc import Callable
from itertools import pairwise
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxsdmc.numerics.arrays import namespace
from jaxsdmc.numerics.types import Array
from jaxsdmc.sdmc.order import Order

_FLOOR = 0.06  # of the nominal payoff's standard deviation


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
        return cls._measured(order, edges, np.ones(strata))

    @classmethod
    def adaptive(cls, order: Order, strata: int) -> Self:
        """Keep halving the stratum with the largest size times standard deviation, and sample in
        proportion to that product."""
        deviation = _nearby_deviation(order.sketch, len(order.values))

        def entry(first: int, stop: int) -> tuple[bool, float, int, int, int]:
            size = stop - first
            return size < 2, -size * deviation(first, stop), -size, first, stop

        bands = order.bands if len(order.bands) - 1 <= strata else order.bands[[0, -1]]
        heap = sorted(entry(first, stop) for first, stop in pairwise(bands.tolist()))
        while len(heap) < strata:
            *_, first, stop = heapq.heappop(heap)
            for half in pairwise((first, (first + stop) // 2, stop)):
                heapq.heappush(heap, entry(*half))
        _, scores, _, firsts, stops = zip(*sorted(heap, key=lambda each: each[-1]), strict=True)
        return cls._measured(order, np.array([firsts[0], *stops]), -np.array(scores))

    @classmethod
    def _measured(cls, order: Order, edges: Int[np.ndarray, " _"], scores: np.ndarray) -> Self:
        sizes = np.diff(edges)
        means = np.add.reduceat(order.values, edges[:-1], dtype=np.float64) / sizes
        gaps = np.repeat(means, sizes)
        gaps -= order.values
        variances = np.add.reduceat(np.square(gaps, out=gaps), edges[:-1]) / sizes
        return cls(edges.astype(np.int32), as_shares(scores), means, variances)

    @property
    def sizes(self) -> Int[Array, " strata"]:
        return self.edges[1:] - self.edges[:-1]


def as_shares(scores: Float[Array, " strata"]) -> Float[Array, " strata"]:
    """In proportion to the scores, or equal where those say nothing."""
    xp = namespace(scores)
    scores = xp.where(xp.isfinite(scores), scores, 0.0)
    scores = scores + (scores.sum() == 0)
    return scores / scores.sum()


def _nearby_deviation(
    sketch: Float[np.ndarray, "rows scenarios"], size: int
) -> Callable[[int, int], float]:
    """The standard deviation to expect within a range of ranks, at parameters near the nominal.

    A stratum that pays nothing now may pay later. So a payoff that rises steadily through all the
    ranks is added to the sketch's: the larger, the more those differ in shape from the nominal one.
    """
    from scipy.special import ndtri  # slow to import

    rows, scenarios = sketch.shape
    centred = sketch - sketch.mean(axis=0, dtype=np.float64)
    nominal = centred[:, :1]
    scale = nominal.std()
    misfit = centred - nominal * (nominal * centred).mean(axis=0) / (scale**2 or 1.0)
    floor = max(_FLOOR * scale, misfit.std()) or 1.0
    steady = floor * ndtri((np.arange(rows) + 0.5) / rows)
    columns = np.column_stack([centred / np.sqrt(scenarios), steady])

    def deviation(first: int, stop: int) -> float:
        # A range finer than the sketch is judged by the two rows nearest to it.
        low = min(first * rows // size, rows - 2)
        high = max(-(-stop * rows // size), low + 2)
        return float(np.sqrt(columns[low:high].var(axis=0).sum()))

    return deviation
