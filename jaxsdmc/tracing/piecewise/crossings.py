"""Where a sum of pieces is above a level: in closed form for two terms, else by Newton's method."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.numerics.normal import FAR
from jaxsdmc.numerics.roots import single_crossing
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.piecewise.pieces import Exponential, Piece, Shape, joined
from jaxsdmc.tracing.piecewise.regions import Region

PROBES = np.array([-8.0, -4.5, -3.0, -2.0, -1.25, -0.6, 0.0, 0.6, 1.25, 2.0, 3.0, 4.5, 8.0])
"""The `x` at which a sum is evaluated, to bracket its root."""

_NEWTON_STEPS = 2  # from interpolation between the probes they leave about 1e-6
_FLAT = 1e-6  # slopes that differ by less count as equal


def sum_positive(first: Exponential, second: Exponential, strict: Array | bool) -> Region:
    """Where the sum of two exponentials is positive, or unless `strict` is at least 0."""
    (weight, level, slope), (other, other_level, other_slope) = first, second
    half = single_crossing(other, weight, level - other_level, slope - other_slope, strict)
    return Region(*half.ends())


def lowest(piece: Piece, shape: Shape, axis: int) -> Region:
    """Where each entry's exponential is the lowest along an axis. The first wins a tie."""
    weight, level, slope = (jnp.broadcast_to(each, shape) for each in piece.exponential)
    place = lax.broadcasted_iota(np.int32, shape, axis)

    def not_above(i: int) -> Region:
        entry = partial(lax.slice_in_dim, start_index=i, limit_index=i + 1, axis=axis)
        rival = entry(weight), entry(level), entry(slope)
        low, high = sum_positive(rival, (-weight, level, slope), strict=place > i).interval()
        # An entry need not tie with itself, since a compiler may round each use of it differently.
        return Region(jnp.where(place == i, -FAR, low), jnp.where(place == i, FAR, high))

    return reduce(Region.__and__, map(not_above, range(shape[axis])))


def searched(
    pieces: Sequence[Piece],
    level: Float[Array, "..."],
    above: Bool[Array, "probes ..."],
    margins: Float[Array, "probes ..."],
) -> Region:
    """Where a sum that crosses the level once is above it, given how it stands at the `PROBES`."""
    rising, crosses = above[-1], above[0] != above[-1]
    start = low = high = jnp.zeros(margins.shape[1:], margins.dtype)
    margins = lax.stop_gradient(margins)
    for i in range(len(PROBES) - 1):
        (left, right), here = PROBES[i : i + 2].tolist(), above[i] != above[i + 1]
        share = margins[i] / jnp.where(here, margins[i] - margins[i + 1], 1.0)
        start = jnp.where(here, left + (right - left) * share, start)
        low, high = jnp.where(here, left, low), jnp.where(here, right, high)
    root = _newton(joined(pieces, start.shape), level, start, low, high)
    root = jnp.where(crosses, root, -FAR)
    return Region(jnp.where(rising, root, -FAR), jnp.where(rising, FAR, root))


@jax.custom_jvp
def _newton(pieces: list[Piece], level: Array, start: Array, low: Array, high: Array) -> Array:
    def step(_: Array, x: Array) -> Array:
        value, rate = _value_and_rate(pieces, x)
        return jnp.clip(x - (value - level) * _reciprocal(rate), low, high)

    return lax.fori_loop(0, _NEWTON_STEPS, step, start)


@_newton.defjvp
def _implicitly(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    root = _newton(*primals)
    (_, rate), (push, _) = jax.jvp(lambda p: _value_and_rate(p, root), primals[:1], tangents[:1])
    return root, (tangents[1] - push) * _reciprocal(rate)


def _value_and_rate(pieces: Sequence[Piece], x: Float[Array, "..."]) -> tuple[Array, Array]:
    """A term at a time, since XLA vectorises that far better than a sum over a short axis."""

    def add(total: tuple[Array, Array], term: Piece) -> tuple[tuple[Array, Array], None]:
        value, rate = term.at(x)
        return (total[0] + value, total[1] + rate), None

    def rows(piece: Piece) -> Piece:
        return piece.map(lambda field: jnp.broadcast_to(field, (piece.terms, *field.shape[1:])))

    total = jnp.zeros_like(x), jnp.zeros_like(x)
    for piece in pieces:
        total, _ = lax.scan(add, total, rows(piece))
    return total


def _reciprocal(rate: Float[Array, "..."]) -> Float[Array, "..."]:
    usable = jnp.abs(rate) > np.finfo(rate.dtype).tiny ** 0.25
    return jnp.where(usable, 1 / jnp.where(usable, rate, 1.0), 0.0)


def never_crosses(pieces: Sequence[Piece]) -> Bool[Array, ""]:
    """Whether some entry has a random sign that is the same all along the line.

    Its terms then have both signs, and all grow alike.
    """
    terms = [(p.weight, p.slope, p.level != 0) for p in pieces if p.weight is not None]
    terms += [(p.constant, 0.0, False) for p in pieces if p.constant is not None]

    def largest(fn: Callable[..., Array]) -> Array:
        return reduce(jnp.maximum, (fn(*term).max(axis=0) for term in terms))

    opposed = largest(lambda w, *_: w > 0) & largest(lambda w, *_: w < 0)
    spread = largest(lambda w, s, _: jnp.where(w != 0, s, -np.inf))
    spread += largest(lambda w, s, _: jnp.where(w != 0, -s, -np.inf))
    return (opposed & (spread < _FLAT) & largest(lambda w, _, r: (w != 0) & r)).any()
