"""Where on the line each entry of a boolean array is true."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.numerics.arrays import running
from jaxsdmc.numerics.normal import FAR
from jaxsdmc.numerics.types import Array

Ends = tuple[Float[Array, "..."], Float[Array, "..."]]


@dataclass(frozen=True)
class Region:
    """For each entry, the `x` between `low` and `high`, or else those `outside`.

    A set that is neither is approximated by the longer of its two parts.

    Attributes:
        one_sided: Whether it should be a half-line, so that its complement is one too.
    """

    low: Float[Array, "..."]
    high: Float[Array, "..."]
    outside: bool = False
    one_sided: bool = True

    @classmethod
    def constant(cls, holds: Bool[Array, "..."]) -> "Region":
        low = jnp.where(holds, -FAR, FAR)
        return cls(low, jnp.full_like(low, FAR))

    def __invert__(self) -> "Region":
        return replace(self, outside=not self.outside)

    def __and__(self, other: "Region") -> "Region":
        first, second = (other, self) if self.outside else (self, other)
        return Region(*second.clipped(*first.interval()), one_sided=False)

    def __or__(self, other: "Region") -> "Region":
        return ~(~self & ~other)

    def interval(self) -> Ends:
        return self.clipped(-FAR, FAR) if self.outside else (self.low, self.high)

    def clipped(self, low: Array | float, high: Array | float) -> Ends:
        """The part of an interval that lies in the region."""
        if not self.outside:
            return jnp.maximum(low, self.low), jnp.minimum(high, self.high)
        below, above = (part.clipped(low, high) for part in self.parts())
        is_below = below[1] - below[0] > above[1] - above[0]
        return jnp.where(is_below, below[0], above[0]), jnp.where(is_below, below[1], above[1])

    def parts(self) -> list["Region"]:
        """Disjoint intervals that make it up exactly."""
        if not self.outside:
            return [self]
        far = jnp.full_like(self.low, FAR)
        empty = self.high <= self.low
        return [
            Region(-far, jnp.where(empty, FAR, self.low)),
            Region(jnp.where(empty, FAR, self.high), far),
        ]

    def all(self, shape: tuple[int, ...], axes: Sequence[int]) -> "Region":
        low, high = (jnp.broadcast_to(end, shape) for end in self.interval())
        ends = low.max(tuple(axes), initial=-FAR), high.min(tuple(axes), initial=FAR)
        return Region(*ends, one_sided=self.one_sided)

    def all_so_far(self, shape: tuple[int, ...], axis: int, reverse: bool) -> "Region":
        """The running intersection along an axis."""
        low, high = (jnp.broadcast_to(end, shape) for end in self.interval())
        ends = running(lax.max, low, axis, reverse), running(lax.min, high, axis, reverse)
        return Region(*ends, one_sided=self.one_sided)
