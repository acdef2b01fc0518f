"""What the finders that take a count have in common."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.checks import whole
from jaxsdmc.core.directions import Directions, Found
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.numerics.arrays import float_dtype, fori_loop
from jaxsdmc.numerics.linalg import usual_count
from jaxsdmc.numerics.types import Array


class Counted(Directions):
    """A finder of exactly `count` directions."""

    count: int = eqx.field(static=True, default=1)

    def __init__(self, count: int = 1) -> None:
        self.count = whole("count", count)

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

    count: int | None = eqx.field(static=True, default=None)

    def __init__(self, count: int | None = None) -> None:
        self.count = None if count is None else whole("count", count)

    def count_in(self, dim: int) -> int:
        return min(self.count or usual_count(dim), dim)

    def for_strata(self, count: int, allocation: str) -> Self:
        return type(self)(self.count or count)


def in_turn(
    integrand: AbstractIntegrand,
    count: int,
    following: Callable[[Float[Array, "count dim"], Float[Array, " dim"]], Float[Array, " dim"]],
) -> Float[Array, "count dim"]:
    """Rows that are each `following(rows so far, the last of them)`. Rows to come are zero."""

    def add_row(i: Array, rows: Float[Array, "count dim"]) -> Float[Array, "count dim"]:
        return rows + (np.arange(count) == i)[:, None] * following(rows, rows[i - 1])

    return fori_loop(count, add_row, np.zeros((count, integrand.dim), float_dtype()), integrand)
