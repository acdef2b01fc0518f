"""Where on the line one array is above another."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.normal import FAR
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.piecewise.crossings import never_crosses, searched, sum_positive
from jaxsdmc.tracing.piecewise.pieces import Piece, Shape, added, negated
from jaxsdmc.tracing.piecewise.regions import Region
from jaxsdmc.tracing.piecewise.values import Above, NotPiecewiseError, Varying, pieces_of

_MOST_SEARCHES = 4  # each is compiled apart


@dataclass
class LevelSets:
    """The comparisons of one program.

    Attributes:
        missed: For each root, whether its comparison is random but the same all along the line.
        searched: The roots that had no closed form, and so are not exact.
    """

    missed: list[Bool[Array, ""]] = field(default_factory=list)
    searched: list[Float[Array, "..."]] = field(default_factory=list)

    def above(self, value: Any, level: Float[Array, "..."], strict: bool) -> Region:
        """Where a value is above a level, or unless `strict` is at it."""
        exceeds = jnp.greater if strict else jnp.greater_equal
        if not isinstance(value, Varying):
            return Region.constant(exceeds(value, level))
        if value.region is not None:
            inside, outside = (Region.constant(exceeds(each, level)) for each in (1, 0))
            return value.region & inside | outside
        is_whole = value.terms is not None and len(value.terms) == 1 and value.terms[0].is_whole
        if value.above is not None and not is_whole:
            return value.above(level, strict)

        rank = max(len(value.shape), np.ndim(level))
        terms = pieces_of(value, rank)
        self.missed.append(never_crosses(added([*terms, Piece.of(-level, rank)])))
        if is_whole:
            constant = 0.0 if terms[0].constant is None else terms[0].constant[0]
            return sum_positive(terms[0].exponential, (constant - level, 0.0, 0.0), strict)
        if len(self.searched) == _MOST_SEARCHES or all(each.weight is None for each in terms):
            raise NotPiecewiseError
        level = jnp.asarray(level, float_dtype())
        margins = jax.vmap(lambda probed: probed - level)(value.probed())
        region = searched(terms, level, exceeds(margins, 0), margins)
        self.searched += [jnp.where(region.low > -FAR, region.low, region.high)]
        return region

    def exceeds(self, shape: Shape, high: Any, low: Any, strict: bool) -> Region:
        """The same for two values, of which either or both may vary."""
        if not isinstance(low, Varying):
            return self.above(high, low, strict)
        if not isinstance(high, Varying):
            return ~self.above(low, high, not strict)
        gap = added(pieces_of(high, len(shape)) + negated(pieces_of(low, len(shape))))
        if len(gap) == 2 and all(each.is_whole and each.constant is None for each in gap):
            self.missed.append(never_crosses(gap))
            return sum_positive(gap[0].exponential, gap[1].exponential, strict)

        def probed() -> Array:
            return jax.vmap(jnp.subtract)(high.probed(), low.probed())

        return self.above(Varying(shape, gap, probed=probed), np.zeros(()), strict)

    def through(self, value: Any, inverse: Callable[[Array], Array], rising: bool = True) -> Above:
        """The level sets of a monotone function of a value, given the function's inverse."""
        if rising:
            return lambda level, strict: self.above(value, inverse(level), strict)
        return lambda level, strict: ~self.above(value, inverse(level), not strict)
