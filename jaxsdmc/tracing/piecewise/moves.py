"""Primitives that only move entries about, such as slices and concatenations."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.equations import evaluate, shape_of
from jaxsdmc.tracing.piecewise.level_sets import LevelSets
from jaxsdmc.tracing.piecewise.pieces import Piece
from jaxsdmc.tracing.piecewise.regions import Region
from jaxsdmc.tracing.piecewise.values import (
    NotPiecewiseError,
    Varying,
    has_pieces,
    pieces_of,
    region_of,
)

_FIRST, _ALL = slice(1), slice(None)

# fmt: off
MOVED = {
    **dict.fromkeys(("broadcast_in_dim", "copy", "dynamic_slice", "gather", "reshape", "rev",
                     "slice", "split", "squeeze", "tile", "transpose", "unstack"), _FIRST),
    "concatenate": _ALL, "pad": _ALL, "stack": _ALL, "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2), "select_n": slice(1, None),
}
"""For each primitive, the operands whose entries it moves. The others say where to."""
# fmt: on


def moved(sets: LevelSets, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Varying]:
    which = MOVED[eqn.primitive.name]
    operands, shapes = inputs[which], list(map(shape_of, eqn.invars[which]))
    varying = [each for each in operands if isinstance(each, Varying)]
    if sum(isinstance(each, Varying) for each in inputs) > len(varying):  # a random index
        raise NotPiecewiseError

    def result(out: int) -> Varying:
        def move(*arrays: Array) -> Array:
            given = list(inputs)
            given[which] = [
                jnp.broadcast_to(jnp.asarray(array, float_dtype()), shape)
                for array, shape in zip(arrays, shapes, strict=True)
            ]
            return evaluate(eqn, *given)[out]

        def moved_above(level: Array, strict: bool) -> Region:
            levels = _sources(move, shapes, level) if np.ndim(level) else [level] * len(shapes)
            pairs = zip(operands, levels, strict=True)
            return _moved_regions(move, [sets.above(*pair, strict) for pair in pairs])

        shape = shape_of(eqn.outvars[out])
        if all(each.region is not None for each in varying):
            return Varying(shape, region=_moved_regions(move, list(map(region_of, operands))))
        if not all(map(has_pieces, operands)):
            return Varying(shape, above=moved_above)
        pieces = [pieces_of(each, len(size)) for each, size in zip(operands, shapes, strict=True)]
        terms = [_moved_pieces(move, alike, shapes) for alike in zip_longest(*pieces)]
        return Varying(shape, terms, above=moved_above)

    return list(map(result, range(len(eqn.outvars))))


def _moved_regions(move: Callable[..., Array], regions: list[Region]) -> Region:
    outside = all(each.outside for each in regions)
    lows, highs = zip(*((~each if outside else each).interval() for each in regions), strict=True)
    return Region(move(*lows), move(*highs), outside, all(each.one_sided for each in regions))


def _moved_pieces(
    move: Callable[..., Array], pieces: Sequence[Piece | None], shapes: list[tuple[int, ...]]
) -> Piece:
    """One piece from a piece of each operand. An operand that has none is 0."""
    if any(each is not None and each.constant is None for each in pieces):
        pieces = [each and _as_exponential(each) for each in pieces]
    given = [each for each in pieces if each is not None]
    terms, zero = max(each.terms for each in given), given[0].map(lambda _: jnp.zeros(1))

    def full(piece: Piece | None, shape: tuple[int, ...]) -> Piece:
        piece = piece or zero.map(lambda field: field.reshape((1,) * (len(shape) + 1)))
        padding = [(0, terms - piece.terms)] + [(0, 0)] * len(shape)
        return piece.filled(given, shape).map(lambda field: jnp.pad(field, padding))

    return jax.tree.map(jax.vmap(move), *map(full, pieces, shapes))


def _as_exponential(piece: Piece) -> Piece:
    """A constant as an exponential of no slope, so that a path joined to its spot can divide."""
    if piece.weight is not None or piece.constant is None:
        return piece
    zero = jnp.zeros_like(piece.constant)
    return piece._replace(constant=None, weight=piece.constant, level=zero, slope=zero)


def _sources(
    move: Callable[..., Array], shapes: list[tuple[int, ...]], level: Array
) -> list[Array]:
    """For each entry of each operand, the level at the place that it is moved to."""
    results, pull_back = jax.vjp(move, *map(jnp.zeros, shapes))
    sums, counts = pull_back(results + level), pull_back(results + 1)
    return [total / jnp.maximum(count, 1) for total, count in zip(sums, counts, strict=True)]
