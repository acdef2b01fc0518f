"""What a direction finder is, and the forms in which a user may give directions."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.checks import numbers
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import certainly
from jaxsdmc.numerics.linalg import unit
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.types import Array


class Found(Module):
    """Unit directions, the evaluations spent on finding them, and any training losses."""

    rows: Float[Array, "count dim"]
    evaluations: int = eqx.field(static=True, default=0)
    losses: Float[Array, " steps"] | None = None


class Directions(Module):
    """A way to find the directions of `z` that matter. A subclass writes `find`."""

    @abstractmethod
    def find(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Float[Array, "count dim"]:
        """Directions as rows, the most important first. They need not be unit or orthogonal."""

    def evaluations(self, integrand: AbstractIntegrand) -> int:
        """How often `find` evaluates the integrand or its gradient."""
        return 0

    def search(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Found:
        """`find`, with its result checked and normalised."""
        if integrand.dim == 0:
            return Found(np.zeros((0, 0)))
        rows = xp.atleast_2d(numbers("directions", self.find(integrand, key), (1, 2)))
        if rows.shape[1] != integrand.dim or not len(rows):
            raise ValueError(
                f"directions must be rows of length {integrand.dim}, one entry for each normal, "
                f"but have shape {rows.shape}"
            )
        _require_usable(rows)
        return Found(unit(rows), self.evaluations(integrand))

    def for_strata(self, count: int, allocation: str) -> "Directions":
        """This finder as stratification uses it. One that ranks a whole basis keeps `count`."""
        return self

    @property
    def name(self) -> str:
        return type(self).__name__


DirectionsLike = Directions | Sequence[Any] | np.ndarray | Array
"""A finder, an array of rows, or a list that mixes them."""


class Given(Directions):
    """The user's own rows."""

    rows: Float[Array, "*count dim"]

    def __init__(self, rows: Any) -> None:
        self.rows = numbers("directions", rows, (1, 2))
        _require_usable(self.rows)

    def find(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Float[Array, "*count dim"]:
        return self.rows


class Concatenated(Directions):
    """The directions of several finders, one after another."""

    parts: tuple[Directions, ...]

    def find(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Float[Array, "count dim"]:
        return self.search(integrand, key).rows

    def search(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Found:
        found = [part.search(integrand, key) for part in self.parts]
        rows = xp.concatenate([each.rows for each in found])
        losses = next((each.losses for each in found if each.losses is not None), None)
        return Found(rows, sum(each.evaluations for each in found), losses)

    def for_strata(self, count: int, allocation: str) -> "Concatenated":
        each = max(count - len(self.parts) + 1, 1)
        return Concatenated(tuple(part.for_strata(each, allocation) for part in self.parts))

    @property
    def name(self) -> str:
        return " + ".join(part.name for part in self.parts)


def as_directions(given: DirectionsLike) -> Directions:
    if isinstance(given, Directions):
        return given
    if isinstance(given, type):
        raise ValueError(f"directions must be a finder, not its class: write {given.__name__}()")
    if isinstance(given, list | tuple) and any(map(_is_more_than_a_number, given)):
        return Concatenated(tuple(map(as_directions, given)))
    return Given(given)


def _is_more_than_a_number(part: Any) -> bool:
    return isinstance(part, Directions | type | list | tuple) or np.ndim(part) > 0


def _require_usable(rows: Float[Array, "*count dim"]) -> None:
    finite = xp.atleast_1d(xp.isfinite(rows).all(axis=-1))
    faulty = ~(finite & rows.any(axis=-1))
    if certainly(faulty.any()):
        i = faulty.argmax()
        fault = "zero" if finite[i] else "not finite"
        raise ValueError(f"directions must be finite and not zero, but row {i} is {fault}")
