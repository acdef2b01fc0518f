"""The `Stratified` method and its plan."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.allotment import AllottedPlan, allot
from jaxsdmc.core.checks import numbers, one_of, whole
from jaxsdmc.core.directions import Directions, DirectionsLike, Found, as_directions
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Block, Method, Plan
from jaxsdmc.methods.plain import PlainPlan
from jaxsdmc.methods.stratification.allocation import equal_shares, optimal_shares
from jaxsdmc.methods.stratification.cells import Cells
from jaxsdmc.numerics.random import fold, seed_of
from jaxsdmc.numerics.types import Array

_MOST_CELLS = 2**22
_ROUNDS = {"equal": 0, "optimal": 1, "adaptive": 4}


class Stratified(Method):
    """Stratified sampling along one direction or several, orthogonal or not.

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
        strata: int | Sequence[int] = 1000,
        allocation: Literal["equal", "optimal", "adaptive"] = "equal",
        cuts: Any = None,
        *,
        pilot: int = 64,
    ) -> None:
        self.directions = as_directions(directions)
        self.strata = (
            tuple(whole("strata", each) for each in strata)
            if np.ndim(strata)
            else whole("strata", strata)
        )
        self.allocation = one_of("allocation", allocation, *_ROUNDS)
        self.cuts = None if cuts is None else _checked_cuts(cuts)
        self.pilot = whole("pilot", pilot, 8)

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        if integrand.dim == 0:
            return PlainPlan()
        found = self.directions.search(integrand, key)
        if len(found.rows) > integrand.dim:
            raise ValueError(
                f"directions has {len(found.rows)} rows, but z only {integrand.dim} entries"
            )
        cells = Cells(found.rows, self._cuts_along(len(found.rows)))
        shares, spent = equal_shares(cells), 0
        if rounds := _ROUNDS[self.allocation]:
            points = 2 * (max(self.pilot * cells.count, 4096) // (2 * rounds))
            shares = optimal_shares(integrand, cells, fold(seed_of(key), 0), points, rounds)
            spent = points * rounds
        name = f"Stratified({self.directions.name}, {self.allocation})"
        return StratifiedPlan(shares, found, cells, spent, name)

    def _cuts_along(self, count: int) -> list[Float[np.ndarray, " _"]]:
        if self.cuts is not None:
            name, cuts = "cuts", self.cuts * count if len(self.cuts) == 1 else self.cuts
            sizes = tuple(len(each) + 1 for each in cuts)
        else:
            name, total = "strata", self.strata
            sizes = total if isinstance(total, tuple) else (round(total ** (1 / count)),) * count
        if len(sizes) != count:
            raise ValueError(f"{name} has {len(sizes)} entries, but there are {count} directions")
        if np.prod(sizes, dtype=float) > _MOST_CELLS:
            raise ValueError(f"{name} makes {sizes} cells, but the limit is {_MOST_CELLS:,} in all")
        if self.cuts is not None:
            return [np.array(each) for each in cuts]
        return [np.arange(1, size) / size for size in sizes]


def _checked_cuts(cuts: Any) -> tuple[tuple[float, ...], ...]:
    nested = isinstance(cuts, list | tuple | np.ndarray) and any(np.ndim(each) for each in cuts)
    lists = [np.asarray(numbers("cuts", each, (1,))) for each in (cuts if nested else [cuts])]
    for each in lists:
        if not (np.diff(each, prepend=0.0, append=1.0) > 0).all():
            raise ValueError(f"cuts must be increasing probabilities inside (0, 1), but are {each}")
    return tuple(tuple(each.tolist()) for each in lists)


class StratifiedPlan(AllottedPlan):
    """`cells.shape` gives the strata along each direction, and `allocation` their shares."""

    found: Found
    cells: Cells
    pilot: int = eqx.field(static=True)
    label: str = eqx.field(static=True)

    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        cell, fraction = allot(self.allocation, block)

        def weighted(cell: Array, fraction: Array, w: Float[Array, " dim"]) -> Array:
            z, weight = self.cells.draw(cell, w)
            return integrand(z) * (weight / fraction)

        return jax.vmap(weighted)(cell, fraction, block.normals(integrand.dim))

    @property
    def name(self) -> str:
        return self.label

    @property
    def directions(self) -> Float[Array, "count dim"]:
        return self.found.rows

    @property
    def losses(self) -> Float[Array, " steps"] | None:
        """The training curve of learned directions."""
        return self.found.losses

    @property
    def evaluations(self) -> int:
        return self.found.evaluations + self.pilot
