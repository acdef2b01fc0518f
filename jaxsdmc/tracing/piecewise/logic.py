"""Rules for comparisons, branches and extremes, whose logic becomes that of intervals."""

from dataclasses import replace
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.piecewise.crossings import lowest
from jaxsdmc.tracing.piecewise.level_sets import LevelSets
from jaxsdmc.tracing.piecewise.pieces import Piece, Shape, restricted, summed
from jaxsdmc.tracing.piecewise.regions import Region
from jaxsdmc.tracing.piecewise.values import (
    NotPiecewiseError,
    Varying,
    has_pieces,
    is_indicator,
    is_known,
    pieces_of,
    region_of,
)

_MOST_RIVALS = 8  # in an extreme that is paid, since each is compared with every other


def compare(sets: LevelSets, eqn: core.JaxprEqn, shape: Shape, left: Any, right: Any) -> Varying:
    name = eqn.primitive.name
    high, low = (right, left) if name in ("le", "lt") else (left, right)
    region = sets.exceeds(shape, high, low, strict=name in ("gt", "lt"))
    if name in ("eq", "ne"):
        region &= ~sets.exceeds(shape, high, low, strict=True)
    return Varying(shape, region=~region if name == "ne" else region)


def connective(sets: LevelSets, eqn: core.JaxprEqn, shape: Shape, *operands: Any) -> Varying:
    """`not`, `and` or `or`, or the product, minimum or maximum of two indicators."""
    first, *others = map(region_of, operands)
    if not others:
        return Varying(shape, region=~first)
    is_either = eqn.primitive.name in ("or", "max")
    return Varying(shape, region=first | others[0] if is_either else first & others[0])


def select(sets: LevelSets, eqn: core.JaxprEqn, shape: Shape, which: Any, *cases: Any) -> Varying:
    region, (no, yes) = region_of(which), cases
    if not (is_indicator(no) and is_indicator(yes)):
        return Varying(shape, _either(shape, region, yes, no))
    parts = [
        where if is_known(case, 1) else where & region_of(case)
        for where, case in ((region, yes), (~region, no))
        if not is_known(case, 0)
    ]
    return Varying(shape, region=reduce(Region.__or__, parts or [region_of(no)]))


def extreme(sets: LevelSets, eqn: core.JaxprEqn, shape: Shape, left: Any, right: Any) -> Varying:
    is_max = eqn.primitive.name == "max"
    if is_indicator(left) and is_indicator(right):
        return connective(sets, eqn, shape, left, right)
    left, right = (left, right) if isinstance(left, Varying) else (right, left)
    if is_known(right, -np.inf if is_max else np.inf) and left.shape == shape:
        return left

    def above(level: Array, strict: bool) -> Region:
        first, second = (sets.above(each, level, strict) for each in (left, right))
        both = first | second if is_max else first & second
        return both if isinstance(right, Varying) else replace(both, one_sided=first.one_sided)

    if not (has_pieces(left) and has_pieces(right)):
        return Varying(shape, above=above)
    larger = sets.exceeds(shape, left, right, strict=False)
    return Varying(shape, _either(shape, larger if is_max else ~larger, left, right), above=above)


def reduction(sets: LevelSets, eqn: core.JaxprEqn, shape: Shape, value: Varying) -> Varying:
    """A minimum, maximum, `all`, `any` or product of indicators, over axes or along one."""
    name, params = eqn.primitive.name, eqn.params
    is_running, is_max = name.startswith("cum"), name.endswith(("max", "or"))

    def reduced(region: Region) -> Region:
        region = ~region if is_max else region
        if is_running:
            region = region.all_so_far(value.shape, params["axis"], params["reverse"])
        else:
            region = region.all(value.shape, params["axes"])
        return ~region if is_max else region

    def above(level: Array, strict: bool) -> Region:
        if np.ndim(level) and (is_running or not shape):
            raise NotPiecewiseError
        level = jnp.expand_dims(level, params["axes"]) if np.ndim(level) else level
        return reduced(sets.above(value, level, strict))

    if value.region is not None or name.endswith("prod"):
        return Varying(shape, region=reduced(region_of(value)))
    terms = None if is_running else _extreme_pieces(value, params["axes"], is_max)
    return Varying(shape, terms, above=above)


def _either(shape: Shape, region: Region, inside: Any, outside: Any) -> list[Piece]:
    cases, rank = ((inside, region), (outside, ~region)), len(shape)
    return [
        each for case, where in cases for each in restricted(pieces_of(case, rank), where, rank)
    ]


def _extreme_pieces(value: Varying, axes: tuple[int, ...], is_max: bool) -> list[Piece] | None:
    """Each entry, on the interval where it is the extreme of a few exponentials."""
    if value.terms is None or len(value.terms) != 1 or len(axes) != 1:
        return None
    (piece,), (axis,) = value.terms, axes
    if not piece.is_whole or piece.weight is None or not 0 < value.shape[axis] <= _MOST_RIVALS:
        return None
    region = lowest(piece.scaled(-1.0) if is_max else piece, value.shape, axis)
    return [summed(piece.within(region, len(value.shape)), value.shape, axes)]
