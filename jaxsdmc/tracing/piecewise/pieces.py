"""Sums of terms `(constant + weight · exp(level + slope · x)) · 1{low < x < high}`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.normal import FAR, mass
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.piecewise.regions import Region

Field = Float[Array, "#terms ..."]
Shape = tuple[int, ...]

Exponential = tuple[Array | float, Array | float, Array | float]
"""The weight, level and slope of `weight · exp(level + slope · x)`."""

_HUGE = 1e25  # stands for an infinite constant, which would make NaN of an empty interval
_FEW = 4  # pieces, of which each may become two


class Piece(NamedTuple):
    """Terms of an array, summed over the first axis. The others broadcast to the array's shape.

    `None` stands for a part that is known to be absent: a constant, an exponential or the ends.
    """

    constant: Field | None = None
    weight: Field | None = None
    level: Field | None = None
    slope: Field | None = None
    low: Field | None = None
    high: Field | None = None

    @classmethod
    def of(cls, constant: Float[Array, "..."], rank: int) -> "Piece":
        finite = jnp.nan_to_num(jnp.asarray(constant, float_dtype()), posinf=_HUGE, neginf=-_HUGE)
        return cls(as_field(finite, rank))

    @property
    def terms(self) -> int:
        return max(len(field) for field in self if field is not None)

    @property
    def is_whole(self) -> bool:
        """Whether it is one term, on the whole line."""
        return self.low is None and self.terms == 1

    @property
    def exponential(self) -> Exponential:
        """That of its first term."""
        weight, level, slope = (0.0 if field is None else field[0] for field in self[1:4])
        return weight, level, slope

    def map(self, fn: Callable[[Field], Field]) -> "Piece":
        return jax.tree.map(fn, self)

    def filled(self, like: Sequence["Piece"], shape: Shape) -> "Piece":
        """With every field that one of `like` has, each at its full size."""
        absent = (0.0, 0.0, 0.0, 0.0, -FAR, FAR)
        return Piece(
            *(
                None
                if all(other[i] is None for other in like)
                else jnp.broadcast_to(absent[i] if own is None else own, (self.terms, *shape))
                for i, own in enumerate(self)
            )
        )

    def scaled(self, factor: Any) -> "Piece":
        constant, weight = jax.tree.map(lambda field: field * factor, (self.constant, self.weight))
        return self._replace(constant=constant, weight=weight)

    def within(self, region: Region, rank: int) -> "Piece":
        """This piece where the region holds, which must leave an interval."""
        if self.low is None or self.high is None:
            low, high = region.interval()
        else:
            low, high = region.clipped(self.low, self.high)
        return self._replace(low=as_field(low, rank), high=as_field(high, rank))

    def at(self, x: Float[Array, "..."]) -> tuple[Field, Field]:
        """The value of each term, and its derivative in `x`."""
        value = rate = jnp.zeros((), float_dtype())
        if self.weight is not None:
            value = self.weight * jnp.exp(self.level + self.slope * x)
            rate = value * self.slope
        value = value if self.constant is None else value + self.constant
        inside = True if self.low is None else (self.low < x) & (x <= self.high)
        return jnp.where(inside, value, 0.0), jnp.where(inside, rate, 0.0)

    def mean(self) -> Field:
        """The mean of each term over a standard normal `x`."""

        def chance(shift: Array | float) -> Array | float:
            if self.low is None or self.high is None:
                return 1.0
            return mass(self.low - shift, jnp.maximum(self.low, self.high) - shift)

        mean = jnp.zeros(()) if self.constant is None else self.constant * chance(0.0)
        if self.weight is None or self.slope is None:
            return mean
        # Against the normal density, exp(slope · x) is that density again, moved by the slope.
        return mean + self.weight * jnp.exp(self.level + self.slope**2 / 2) * chance(self.slope)


def as_field(array: Float[Array, "..."], rank: int) -> Field:
    """With leading axes of length 1, as a field of an array of this rank."""
    return jnp.reshape(array, (1,) * (rank + 1 - np.ndim(array)) + np.shape(array))


def added(pieces: Sequence[Piece]) -> list[Piece]:
    """The same sum, with the constants on the whole line gathered in one piece."""
    whole = [each for each in pieces if each.is_whole]
    constants = [each.constant for each in whole if each.constant is not None]
    growing = [each._replace(constant=None) for each in whole if each.weight is not None]
    if constants:
        first, *others = growing or [Piece()]
        growing = [first._replace(constant=sum(constants[1:], constants[0])), *others]
    return growing + [each for each in pieces if not each.is_whole]


def negated(pieces: Sequence[Piece]) -> list[Piece]:
    return [each.scaled(-1.0) for each in pieces]


def restricted(pieces: Sequence[Piece], region: Region, rank: int) -> list[Piece]:
    """The product with the region's indicator."""
    parts = [region] if region.one_sided or len(pieces) > _FEW else region.parts()
    return [each.within(part, rank) for each in pieces for part in parts]


def product(first: Piece, second: Piece) -> list[Piece]:
    if first.terms > 1 and second.terms > 1:
        n, m = first.terms, second.terms
        first = first.map(lambda field: field if len(field) == 1 else field.repeat(m, axis=0))
        second = second.map(
            lambda field: field if len(field) == 1 else jnp.concatenate([field] * n)
        )
    found = [] if second.constant is None else [first.scaled(second.constant)]
    growth = first._replace(constant=None, weight=None, level=second.level, slope=second.slope)
    if second.weight is not None and first.constant is not None:
        found.append(growth._replace(weight=first.constant * second.weight))
    if second.weight is not None and first.weight is not None:
        level, slope = first.level + second.level, first.slope + second.slope  # type: ignore[operator]
        found.append(growth._replace(weight=first.weight * second.weight, level=level, slope=slope))
    if second.low is None or second.high is None:
        return found
    return [each.within(Region(second.low, second.high), second.low.ndim - 1) for each in found]


def summed(piece: Piece, shape: Shape, axes: Sequence[int]) -> Piece:
    """The sum over axes of the array, whose entries become further terms."""
    moved, terms = [axis + 1 for axis in axes], piece.terms

    def fold(field: Field) -> Field:
        sizes = [n if axis in axes else field.shape[axis + 1] for axis, n in enumerate(shape)]
        full = jnp.broadcast_to(field, (terms, *sizes))
        kept = [n for axis, n in enumerate(sizes) if axis not in axes]
        return jnp.moveaxis(full, moved, range(1, len(moved) + 1)).reshape(-1, *kept)

    return piece.map(fold)


def joined(pieces: Sequence[Piece], shape: Shape) -> list[Piece]:
    """The same sum in one piece of each kind, so that each kind's code is compiled once."""
    kinds: dict[tuple[bool, ...], list[Piece]] = {}
    for each in pieces:
        kinds.setdefault(tuple(field is None for field in each), []).append(each)

    def join(alike: list[Piece]) -> Piece:
        full = [each.filled(alike[:1], shape) for each in alike]
        return jax.tree.map(lambda *fields: jnp.concatenate(fields), *full)

    return [alike[0] if len(alike) == 1 else join(alike) for alike in kinds.values()]
