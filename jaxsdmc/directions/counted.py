"""Base classes of the finders that take a `count`."""

from abc import abstractmethod
from functools import partial
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.checks import optional, whole
from jaxsdmc.core.directions import Directions, Found
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.pilot import PILOT
from jaxsdmc.numerics.arrays import float_dtype, fori_loop
from jaxsdmc.numerics.linalg import usual_count
from jaxsdmc.numerics.types import Array

_as_count = partial(whole, "count")


class Counted(Directions):
    """A finder of exactly `count` directions."""

    count: int = eqx.field(static=True, converter=_as_count, default=1)

    def search(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Found:
        self.require_room(integrand.dim)
        return super().search(integrand, key)

    def require_room(self, dim: int) -> None:
        if self.count > dim > 0:
            raise ValueError(
                f"{type(self).__name__}: count must be at most {dim}, the number of normals in "
                f"this problem, but is {self.count}"
            )

    @property
    def name(self) -> str:
        return super().name + (f"({self.count})" if self.count > 1 else "")


class Ranked(Directions):
    """A finder that ranks a whole basis, and gives at most `count` of it.

    With no count, a rotation gets all of them up to 128 dimensions, and 64 past that.
    Stratification gets as many as it has counts of strata.
    """

    count: int | None = eqx.field(static=True, converter=optional(_as_count), default=None)

    def count_in(self, dim: int) -> int:
        return min(self.count or usual_count(dim), dim)

    def for_strata(self, count: int, allocation: str) -> Self:
        return type(self)(self.count or count)


class Sequential(Counted):
    """A finder that computes each direction from those before it, with one pilot for each."""

    @abstractmethod
    def next_row(
        self, integrand: AbstractIntegrand, rows: Float[Array, "count dim"], i: Array | int
    ) -> Float[Array, " dim"]:
        """Row `i`, given `rows`, in which that row and the later ones are still zero."""

    def find(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Float[Array, "count dim"]:
        def add_row(i: Array, rows: Float[Array, "count dim"]) -> Float[Array, "count dim"]:
            return rows + (np.arange(self.count) == i)[:, None] * self.next_row(integrand, rows, i)

        rows = np.zeros((self.count, integrand.dim), float_dtype())
        return fori_loop(self.count, add_row, rows, reads=integrand)

    def evaluations(self, integrand: AbstractIntegrand) -> int:
        return self.count * PILOT
