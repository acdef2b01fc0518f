"""The values that are carried through a jaxpr along a line."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.piecewise.pieces import Piece, Shape, restricted
from jaxsdmc.tracing.piecewise.regions import Region

MOST_PIECES = 64
"""Of one array. Each is traced and compiled apart."""

_DEEPEST = 160  # `above` and `probed` recurse through the chain, and Python limits that

Above = Callable[[Float[Array, "..."], bool], Region]
"""Given a level, and whether a tie fails: where an array is above that level."""


class NotPiecewiseError(Exception):
    """The program does something that has no rule."""


def _unknown() -> Array:
    raise NotPiecewiseError


@dataclass(frozen=True)
class Varying:
    """An array that depends on `x`, in whichever forms are known. A constant is a plain array.

    Attributes:
        shape: The array's.
        terms: It as a sum of pieces.
        region: Where it is 1, if it is 0 elsewhere.
        above: Its level sets, where they follow from those of its operands. A minimum is above a
            level where all its operands are, so it needs no pieces to be compared.
        probed: A function that gives its values at the `PROBES`.
        depth: The longest chain of equations that leads to it.
    """

    shape: Shape
    terms: list[Piece] | None = None
    region: Region | None = None
    above: Above | None = None
    probed: Callable[[], Array] = _unknown
    depth: int = 0

    def finished(self, probed: Callable[[], Array], depth: int) -> "Varying":
        """As an equation's result, without the forms that have grown too large."""
        terms = self.terms if len(self.terms or ()) <= MOST_PIECES else None
        if depth > _DEEPEST:
            return Varying(self.shape, terms, self.region, depth=depth)
        return Varying(self.shape, terms, self.region, self.above, probed, depth)


def is_literal(value: Any) -> bool:
    """Whether it is written in the program. Any other constant is a parameter, and may change."""
    return isinstance(value, np.ndarray | np.generic)


def is_known(value: Any, number: float) -> bool:
    return is_literal(value) and bool((value == number).all())


def is_indicator(value: Any) -> bool:
    if isinstance(value, Varying):
        return value.region is not None
    return value.dtype == bool or is_known(value, 0) or is_known(value, 1)


def region_of(value: Any) -> Region:
    if not isinstance(value, Varying):
        return Region.constant(jnp.asarray(value) != 0)
    if value.region is None:
        raise NotPiecewiseError
    return value.region


def has_pieces(value: Any) -> bool:
    return not isinstance(value, Varying) or value.terms is not None or value.region is not None


def pieces_of(value: Any, rank: int) -> list[Piece]:
    """As the pieces of an array of this rank, to which a scalar is broadcast."""
    if not isinstance(value, Varying):
        return [] if is_known(value, 0) else [Piece.of(value, rank)]
    if value.region is not None:
        return restricted([Piece.of(np.ones(()), rank)], value.region, rank)
    if value.terms is None:
        raise NotPiecewiseError
    extra = (1,) * (rank - len(value.shape))
    return [each.map(lambda field: field.reshape(field.shape + extra)) for each in value.terms]
