"""The `Stratified` method and its plan."""

import math
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.checks import Numbers, numbers, one_of, whole
from jaxsdmc.core.directions import Directions, DirectionsLike, as_directions
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan
from jaxsdmc.methods.plain import PlainPlan
from jaxsdmc.methods.rotated import DirectedPlan
from jaxsdmc.methods.stratification.allocation import reallocated
from jaxsdmc.methods.stratification.cells import Cells, CellsPlan
from jaxsdmc.numerics.random import fold, seed_of

_MOST_CELLS = 2**22
_ROUNDS = {"equal": 0, "optimal": 1, "adaptive": 4}
_LEAST_PILOT = 4096
_LEAST_ANGLE = 15.0  # degrees


class Stratified(Method):
    """Stratified sampling along one direction or several, orthogonal or not.

    A direction within 15° of the span of those before it would leave most cells empty, so its
    orthogonal component is stratified instead, unless `cuts` are given.

    Args:
        directions: A finder, an array of rows, or a list that mixes them.
        strata: The total, split evenly between the directions, or a count for each.
        allocation: `"equal"`; `"optimal"`, by each stratum's standard deviation in a pilot; or
            `"adaptive"`, where the pilot itself is reallocated in four rounds.
        cuts: Probabilities at which to cut, in place of `strata`: one list for all directions, or
            one for each.
        pilot: The pilot's samples for each stratum, and at least 4,096 in all.
    """

    directions: Directions
    strata: int | tuple[int, ...] = eqx.field(static=True)
    allocation: str = eqx.field(static=True)
    cuts: tuple[tuple[float, ...], ...] | None = eqx.field(static=True)
    pilot: int = eqx.field(static=True)

    def __init__(
        self,
        directions: DirectionsLike,
        strata: Numbers = 1000,
        allocation: Literal["equal", "optimal", "adaptive"] = "equal",
        cuts: Numbers | None = None,
        *,
        pilot: int = 64,
    ) -> None:
        self.directions = as_directions(directions)
        several = isinstance(strata, list | tuple) or np.ndim(strata) > 0
        counts = tuple(whole("strata", each) for each in (strata if several else [strata]))
        if not counts:
            raise ValueError("strata must be a count, or one for each direction, but is empty")
        self.strata = counts if several else counts[0]
        self.allocation = one_of("allocation", allocation, *_ROUNDS)
        self.cuts = None if cuts is None else _checked_cuts(cuts)
        self.pilot = whole("pilot", pilot, 8)

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        if integrand.dim == 0:
            return PlainPlan()
        counts = self.cuts or self.strata
        wanted = len(counts) if isinstance(counts, tuple) else 1
        found = self.directions.for_strata(wanted, self.allocation).search(integrand, key)
        if len(found.rows) > integrand.dim:
            raise ValueError(
                f"directions has {len(found.rows)} rows, but z only {integrand.dim} entries"
            )
        least_angle = _LEAST_ANGLE if self.cuts is None else 0.0
        cells = Cells(found.rows, self._cuts_along(len(found.rows)), least_angle)
        strata, spent = math.prod(cells.shape), 0
        sampler = CellsPlan(np.full(strata, 1 / strata), cells)
        if rounds := _ROUNDS[self.allocation]:
            points = 2 * (max(self.pilot * strata, _LEAST_PILOT) // (2 * rounds))
            sampler = reallocated(sampler, integrand, fold(seed_of(key), 0), points, rounds)
            spent = points * rounds
        return StratifiedPlan(sampler, found, self.directions.name, self.allocation, pilot=spent)

    def _cuts_along(self, count: int) -> list[Float[np.ndarray, " _"]]:
        if self.cuts is not None:
            name, cuts = "cuts", self.cuts * count if len(self.cuts) == 1 else self.cuts
            sizes = tuple(len(each) + 1 for each in cuts)
        else:
            name, total = "strata", self.strata
            sizes = total if isinstance(total, tuple) else _split(total, count)
        if len(sizes) != count:
            raise ValueError(f"{name} has {len(sizes)} entries, but there are {count} directions")
        if math.prod(sizes) > _MOST_CELLS:
            raise ValueError(f"{name} makes {sizes} cells, but the limit is {_MOST_CELLS:,} in all")
        if self.cuts is not None:
            return [np.array(each) for each in cuts]
        return [np.arange(1, size) / size for size in sizes]


def _split(total: int, count: int) -> tuple[int, ...]:
    """The most nearly square grid with at most 3% more cells than `total`: 1,000 gives 32 by 32."""
    sizes = [int(total ** (1 / count) + 1e-9)] * count
    for m in range(count if count > 1 else 0):
        sizes[m] += math.prod(sizes) // sizes[m] * (sizes[m] + 1) <= 1.03 * total
    return tuple(sizes)


def _checked_cuts(cuts: Any) -> tuple[tuple[float, ...], ...]:
    nested = any(map(np.ndim, cuts)) if isinstance(cuts, list | tuple) else np.ndim(cuts) == 2
    lists = [np.asarray(numbers("cuts", each, (1,))) for each in (cuts if nested else [cuts])]
    for each in lists:
        if not (np.diff(each, prepend=0.0, append=1.0) > 0).all():
            raise ValueError(f"cuts must be increasing probabilities inside (0, 1), but are {each}")
    return tuple(tuple(each.tolist()) for each in lists)


class StratifiedPlan(DirectedPlan):
    """`cells.shape` gives the strata along each direction, and `allocation` their shares."""

    rule: str = eqx.field(static=True)

    @property
    def name(self) -> str:
        return f"Stratified({self.finder}, {self.rule})"
