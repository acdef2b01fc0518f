"""The gradient and the blocks of the Hessian, as flat arrays, and the bumps that estimate them."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.checks import domains_of
from jaxsdmc.greeks.axes import Axis, Entries, entries_along, size_along
from jaxsdmc.greeks.bumps import STEP, Bump, steps, steps_along
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.numerics.types import Array

_MOST_BUMPED = 64  # entries of one field

Mask = Bool[np.ndarray, " entries"]


class Term(NamedTuple):
    """A derivative is a sum of terms: each a weight times the derivative along a bump.

    Attributes:
        name: The same for the same bump, in any table of a problem.
        may_lengthen: Whether a step much longer than the usual one may be tried.
    """

    name: Hashable
    bump: Bump
    weight: Float[Array, ""]
    may_lengthen: bool = True


@dataclass(frozen=True)
class Gradient:
    """The first derivatives, in each entry of a problem's inputs."""

    problem: ParameterisedClaim

    order: ClassVar[int] = 1
    axes: ClassVar[None] = None

    @cached_property
    def units(self) -> Float[Array, " entries"]:
        """The scale of each derivative's denominator."""
        return steps(self.problem) / STEP

    @property
    def may_bump(self) -> Mask:
        sizes = [leaf.size for leaf in self.problem.leaves]
        return np.repeat(sizes, sizes) <= _MOST_BUMPED

    def twins(self, entry: int) -> Mask:
        """An entry and its mirror, in a correlation matrix."""
        return np.isin(np.arange(self.problem.size), (entry, self._mirrors[entry]))

    @cached_property
    def _mirrors(self) -> np.ndarray:
        places = self.problem.split(np.arange(self.problem.size))
        for i, domain in enumerate(domains_of(self.problem.fixed.model)):
            places[i] = places[i].T if domain.is_correlation else places[i]
        return np.concatenate([each.reshape(-1) for each in places])

    def terms(self, entry: int) -> list[Term]:
        """An entry and its mirror each count half, as they do for autodiff."""
        pair, spots = self.twins(entry), list(self.problem.spot_entries)
        name = (("spot", spots.index(entry)),) if entry in spots else entry
        weight = 1 / (STEP * self.units[entry] * pair.sum())
        is_time = entry == self.problem.size - 1  # today must stay before the first date
        return [Term(name, Bump.of_inputs(self.problem, 1.0 * pair), weight, not is_time)]

    def probe(self, usable: Mask) -> tuple[Bump, Float[Array, " entries"]] | None:
        """A bump of the spot and every scalar input, and each derivative's weight along it."""
        sizes = [leaf.size for leaf in self.problem.leaves]
        is_spot = np.isin(np.arange(len(usable)), self.problem.spot_entries)
        shares = (is_spot | (np.repeat(sizes, sizes) == 1)) * usable * _uneven(len(usable))
        if not shares.any():
            return None
        return Bump.of_inputs(self.problem, shares), shares * STEP * self.units


@dataclass(frozen=True)
class Hessian:
    """The second derivatives along two axes, row by row."""

    problem: ParameterisedClaim
    axes: tuple[Axis, Axis]

    order: ClassVar[int] = 2

    @cached_property
    def shape(self) -> tuple[int, int]:
        return size_along(self.problem, self.axes[0]), size_along(self.problem, self.axes[1])

    @cached_property
    def _steps(self) -> list[Float[Array, " assets"]]:
        return [steps_along(self.problem, axis) for axis in self.axes]

    @property
    def units(self) -> Float[Array, " entries"]:
        return (self._steps[0][:, None] * self._steps[1]).reshape(-1) / STEP**2

    @property
    def may_bump(self) -> Mask:
        return np.ones(np.prod(self.shape), bool)

    def entries(self, crossed: bool) -> Entries:
        """The whole matrix, or each asset's own entry. Assets may share a volatility."""
        places = np.arange(np.prod(self.shape)).reshape(self.shape)
        rows, columns = (entries_along(self.problem, axis)[0].shape for axis in self.axes)  # type: ignore[index]
        if crossed:
            return places.reshape(1, *rows, *columns)
        return (places if 1 in self.shape else np.diagonal(places)).reshape(1, *max(rows, columns))

    def twins(self, entry: int) -> Mask:
        here = np.arange(np.prod(self.shape)).reshape(self.shape) == entry
        return (here | here.T if self.axes[0] == self.axes[1] else here).reshape(-1)

    def terms(self, entry: int) -> list[Term]:
        """Off the diagonal, by polarisation."""
        pair = tuple(zip(self.axes, divmod(entry, self.shape[1]), strict=True))
        one, other = (
            step * (np.arange(len(step)) == i)
            for step, (_, i) in zip(self._steps, pair, strict=True)
        )
        weight = 1 / (one.sum() * other.sum())
        if pair[0] == pair[1]:
            return [Term(pair[:1], Bump.along(self.problem, {self.axes[0]: one}), weight)]
        return [
            Term((*pair, sign), self._bump(one / 2, sign * other / 2), sign * weight)
            for sign in (1, -1)
        ]

    def probe(self, usable: Mask) -> tuple[Bump, Float[Array, " entries"]] | None:
        """A bump along one axis, and each derivative's weight along it."""
        if self.axes[0] != self.axes[1] or not usable.all():
            return None
        move = self._steps[0] * _uneven(self.shape[0])
        return Bump.along(self.problem, {self.axes[0]: move}), np.outer(move, move).ravel()

    def _bump(self, one: Float[Array, " assets"], other: Float[Array, " assets"]) -> Bump:
        if self.axes[0] == self.axes[1]:
            return Bump.along(self.problem, {self.axes[0]: one + other})
        return Bump.along(self.problem, dict(zip(self.axes, (one, other), strict=True)))


Table = Gradient | Hessian


def _uneven(count: int) -> Float[np.ndarray, " count"]:
    """Unequal shares, since a payoff may depend on a ratio or a difference of its inputs."""
    return 0.75 + np.cos(np.arange(count)) / 4
