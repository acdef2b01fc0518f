"""Rules for sums, products and monotone functions of pieces."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.equations import has_dtype
from jaxsdmc.tracing.piecewise.level_sets import LevelSets
from jaxsdmc.tracing.piecewise.logic import connective
from jaxsdmc.tracing.piecewise.pieces import (
    Piece,
    Shape,
    added,
    negated,
    product,
    restricted,
    summed,
)
from jaxsdmc.tracing.piecewise.regions import Region
from jaxsdmc.tracing.piecewise.values import (
    MOST_PIECES,
    NotPiecewiseError,
    Varying,
    has_pieces,
    is_indicator,
    is_known,
    is_literal,
    pieces_of,
    region_of,
)

_LONGEST_SUM = 64  # that runs: each of its entries has a term for every earlier one

INVERSES: dict[str, Callable[[Array], Array]] = {
    "log": jnp.exp,
    "log1p": jnp.expm1,
    "sqrt": lambda level: level * abs(level),
}
"""Of the increasing functions whose results can be compared, though not paid."""


def convert(sets: LevelSets, eqn: core.JaxprEqn, shape: Shape, value: Varying) -> Varying:
    (before,), (after,) = eqn.invars, eqn.outvars
    rounds = has_dtype(before, np.floating) and not has_dtype(after, np.floating)
    if value.region is None and (rounds or has_dtype(after, np.bool_)):
        raise NotPiecewiseError
    return value


def add(sets: LevelSets, eqn: core.JaxprEqn, shape: Shape, *operands: Any) -> Varying:
    """A sum, a difference or a negation."""
    left, right = (np.zeros(()), *operands)[-2:]
    sign = 1 if eqn.primitive.name.startswith("add") else -1
    if sign < 0 and is_known(left, 1) and is_indicator(right):
        return Varying(shape, region=~region_of(right))
    terms, above = None, None
    if has_pieces(left) and has_pieces(right):
        first, second = (pieces_of(each, len(shape)) for each in (left, right))
        terms = added(first + (second if sign > 0 else negated(second)))
    if not isinstance(right, Varying):
        above = sets.through(left, lambda level: level - sign * right)
    elif not isinstance(left, Varying):
        above = sets.through(right, lambda level: sign * (level - left), rising=sign > 0)
    return Varying(shape, terms, above=above)


def multiply(sets: LevelSets, eqn: core.JaxprEqn, shape: Shape, left: Any, right: Any) -> Varying:
    if is_indicator(left) and is_indicator(right):
        return connective(sets, eqn, shape, left, right)
    if not isinstance(left, Varying) or (is_indicator(left) and isinstance(right, Varying)):
        left, right = right, left
    if not isinstance(right, Varying):
        return _scaled(sets, shape, left, right)
    firsts = pieces_of(left, len(shape))
    if right.region is not None:
        return Varying(shape, restricted(firsts, right.region, len(shape)))
    return _product(shape, firsts, pieces_of(right, len(shape)))


def divide(sets: LevelSets, eqn: core.JaxprEqn, shape: Shape, top: Any, bottom: Any) -> Varying:
    if not has_dtype(eqn.outvars[0], np.floating):
        raise NotPiecewiseError
    if not isinstance(bottom, Varying):
        return _scaled(sets, shape, top, jnp.reciprocal(bottom), like=bottom)
    terms = pieces_of(bottom, len(shape))
    if len(terms) != 1 or not terms[0].is_whole or terms[0].constant is not None:
        raise NotPiecewiseError
    weight, level, slope = (jnp.asarray(each)[None] for each in terms[0].exponential)
    return _product(shape, pieces_of(top, len(shape)), [Piece(None, 1 / weight, -level, -slope)])


def monotone(sets: LevelSets, eqn: core.JaxprEqn, shape: Shape, value: Varying) -> Varying:
    return Varying(shape, above=sets.through(value, INVERSES[eqn.primitive.name]))


def total(sets: LevelSets, eqn: core.JaxprEqn, shape: Shape, value: Varying) -> Varying:
    terms = pieces_of(value, len(value.shape)) if all(value.shape) else []
    return Varying(shape, [summed(each, value.shape, eqn.params["axes"]) for each in terms])


def running_total(sets: LevelSets, eqn: core.JaxprEqn, shape: Shape, value: Varying) -> Varying:
    axis, reverse, rank = eqn.params["axis"], eqn.params["reverse"], len(shape)

    def accumulated(piece: Piece) -> Piece:
        counted = np.tri(shape[axis]) if reverse else np.tri(shape[axis]).T
        mask = np.expand_dims(counted, (*range(axis + 1), *range(axis + 3, rank + 2)))
        spread = piece.map(lambda field: jnp.expand_dims(field, axis + 2))
        return summed(spread.scaled(mask), shape[: axis + 1] + shape[axis:], [axis])

    def above(level: Any, strict: bool) -> Region:
        if not (is_literal(level) and np.all(level < 1 if strict else level <= 1)):
            raise NotPiecewiseError  # only whether a count has left 0 is a matter of logic
        started = ~(~region_of(value)).all_so_far(shape, axis, reverse)
        return sets.above(Varying(shape, region=started), level, strict)

    is_short = 0 < shape[axis] <= _LONGEST_SUM
    terms = list(map(accumulated, pieces_of(value, rank))) if is_short else None
    return Varying(shape, terms, above=above if is_indicator(value) else None)


def _scaled(
    sets: LevelSets, shape: Shape, value: Varying, factor: Any, like: Any = None
) -> Varying:
    """`like` has the factor's sign, which is presumed positive unless it is a literal."""
    sign, rank, terms = factor if like is None else like, len(shape), None
    if has_pieces(value):
        terms = [each.scaled(Piece.of(factor, rank).constant) for each in pieces_of(value, rank)]
    rising = not (is_literal(sign) and np.all(sign < 0))
    return Varying(shape, terms, above=sets.through(value, lambda level: level / factor, rising))


def _product(shape: Shape, firsts: list[Piece], seconds: list[Piece]) -> Varying:
    if len(firsts) * len(seconds) > MOST_PIECES:
        raise NotPiecewiseError
    return Varying(shape, added([each for a in firsts for b in seconds for each in product(a, b)]))
