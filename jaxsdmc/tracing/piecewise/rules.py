"""The interpreter's rules for a program of a path whose logarithm is affine in `x`.

A comparison becomes a root, and logic becomes the maximum and minimum of roots. So each costs about
what the program's own operation does. A few rules presume what is nearly always so: that a sum
crosses a level once, that a parameter which scales a maximum is positive, that a constant joined
to indicators is one too. The result is thus an approximation, which its user must correct.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Bool, Float

from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.tracers import is_traced
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.cumulative import as_scan
from jaxsdmc.tracing.equations import dtype_of, evaluate, has_dtype
from jaxsdmc.tracing.interpreter import Interpreter, pruned
from jaxsdmc.tracing.piecewise import pieces as ps
from jaxsdmc.tracing.piecewise.compound import expansion
from jaxsdmc.tracing.piecewise.crossings import (
    PROBES,
    lowest,
    never_crosses,
    searched,
    sum_positive,
)
from jaxsdmc.tracing.piecewise.moves import MOVED, moved
from jaxsdmc.tracing.piecewise.pieces import Piece, Shape
from jaxsdmc.tracing.piecewise.regions import Region
from jaxsdmc.tracing.piecewise.values import (
    MOST_PIECES,
    Above,
    NotPiecewiseError,
    Varying,
    has_pieces,
    is_indicator,
    is_known,
    pieces_of,
    region_of,
)

_MOST_SEARCHES = 4  # each is compiled apart
_LONGEST_SUM = 64  # that runs: each of its entries has a piece for every earlier one
_MOST_RIVALS = 8  # in a minimum that is paid, since each is compared with every other


def along_line(
    program: core.ClosedJaxpr,
    weight: Float[Array, "..."],
    level: Float[Array, "..."],
    slope: Float[Array, "..."],
) -> tuple[list[Piece], Bool[Array, ""]]:
    """The pieces of a scalar function of `weight · exp(level + slope · x)`, or `NotPiecewiseError`.

    The second result is true if some comparison is random, but does not change along the line.
    """
    path = Piece(None, *(ps.as_field(each, level.ndim) for each in (weight, level, slope)))
    probes = jnp.asarray(PROBES, level.dtype).reshape(-1, *[1] * level.ndim)
    given = Varying(level.shape, [path], probed=cache(lambda: path.at(probes)[0]))
    rules = _Piecewise()
    (result,) = rules.run(pruned(program), [given])
    return ps.joined(pieces_of(result, 0), ()), jnp.stack([False, *rules.missed]).any()


@dataclass
class _Piecewise(Interpreter[Any]):
    """Each rule takes the equation, the result's shape and the operands."""

    missed: list[Bool[Array, ""]] = field(default_factory=list)
    searches: int = 0

    def constant(self, array: Any) -> Any:
        return jnp.asarray(array)

    def literal(self, atom: core.Literal) -> Any:
        return np.asarray(atom.val, dtype_of(atom))

    def equation(self, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name == "select_n" and (is_known(inputs[0], 0) or is_known(inputs[0], 1)):
            return [inputs[1 + is_known(inputs[0], 1)]]
        if name != "jit" and not any(isinstance(each, Varying) for each in inputs):
            return _folded(eqn, inputs)
        if (program := expansion(eqn)) is not None:
            return self.run(program, inputs)
        if name == "ne" and inputs[0] is inputs[1]:  # `isnan`
            return [np.zeros(inputs[0].shape, bool)]
        try:
            found = self._apply(eqn, inputs)
        except NotPiecewiseError:  # it matters only if the result is needed
            found = [Varying(out.aval.shape) for out in eqn.outvars]
        depth = 1 + max(each.depth for each in inputs if isinstance(each, Varying))

        @cache
        def probed() -> list[Array]:
            axes = [0 if isinstance(each, Varying) else None for each in inputs]
            arrays = [each.probed() if isinstance(each, Varying) else each for each in inputs]
            return jax.vmap(as_scan(eqn) or partial(evaluate, eqn), axes)(*arrays)

        return [each.finished(lambda i=i: probed()[i], depth) for i, each in enumerate(found)]

    def _apply(self, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Varying]:
        name = eqn.primitive.name
        if name in MOVED and not (name == "select_n" and isinstance(inputs[0], Varying)):
            return moved(eqn, inputs, self.above)
        if name not in _RULES:
            raise NotPiecewiseError
        return [_RULES[name](self, eqn, eqn.outvars[0].aval.shape, *inputs)]

    def above(self, value: Any, level: Float[Array, "..."], strict: bool) -> Region:
        """Where a value is above a level, or unless `strict` is at it."""
        exceeds = jnp.greater if strict else jnp.greater_equal
        if not isinstance(value, Varying):
            return Region.constant(exceeds(value, level))
        if value.region is not None:
            return value.region & Region.constant(exceeds(1, level)) | Region.constant(
                exceeds(0, level)
            )
        rank = max(len(value.shape), np.ndim(level))
        whole = value.terms is not None and len(value.terms) == 1 and value.terms[0].is_whole
        if value.above is not None and not whole:
            return value.above(level, strict)
        terms = pieces_of(value, rank)
        self.missed.append(never_crosses(ps.added([*terms, Piece.of(-level, rank)])))
        if whole:
            constant, weight, growth, slope = (0.0 if f is None else f[0] for f in terms[0][:4])
            return sum_positive((weight, growth, slope), (constant - level, 0.0, 0.0), strict)
        self.searches += 1
        if self.searches > _MOST_SEARCHES or all(each.weight is None for each in terms):
            raise NotPiecewiseError
        level = jnp.asarray(level, float_dtype())
        margins = jax.vmap(lambda probed: probed - level)(value.probed())
        return searched(terms, level, exceeds(margins, 0), margins)

    def exceeds(self, shape: Shape, high: Any, low: Any, strict: bool) -> Region:
        if not isinstance(low, Varying):
            return self.above(high, low, strict)
        if not isinstance(high, Varying):
            return ~self.above(low, high, not strict)
        gap = ps.added(pieces_of(high, len(shape)) + _negated(low, shape))
        if len(gap) == 2 and all(each.is_whole and each.constant is None for each in gap):
            self.missed.append(never_crosses(gap))
            first, second = (each.map(lambda field: field[0])[1:4] for each in gap)
            return sum_positive(first, second, strict)  # type: ignore[arg-type]
        margin = Varying(
            shape, gap, probed=lambda: jax.vmap(jnp.subtract)(high.probed(), low.probed())
        )
        return self.above(margin, np.zeros(()), strict)

    def compare(self, eqn: core.JaxprEqn, shape: Shape, left: Any, right: Any) -> Varying:
        name = eqn.primitive.name
        high, low = (right, left) if name in ("le", "lt") else (left, right)
        region = self.exceeds(shape, high, low, strict=name in ("gt", "lt"))
        if name in ("eq", "ne"):
            region &= ~self.exceeds(shape, high, low, strict=True)
        return Varying(shape, region=~region if name == "ne" else region)

    def logic(self, eqn: core.JaxprEqn, shape: Shape, *operands: Any) -> Varying:
        first, *others = map(region_of, operands)
        if not others:
            return Varying(shape, region=~first)
        either = eqn.primitive.name in ("or", "max")
        return Varying(shape, region=first | others[0] if either else first & others[0])

    def convert(self, eqn: core.JaxprEqn, shape: Shape, value: Varying) -> Varying:
        (before,), (after,) = eqn.invars, eqn.outvars
        rounds = has_dtype(before, np.floating) and not has_dtype(after, np.floating)
        if value.region is None and (rounds or has_dtype(after, np.bool_)):
            raise NotPiecewiseError
        return value

    def add(self, eqn: core.JaxprEqn, shape: Shape, *operands: Any) -> Varying:
        left, right = (np.zeros(()), *operands)[-2:]
        sign = 1 if eqn.primitive.name in ("add", "add_any") else -1
        if sign < 0 and is_known(left, 1) and is_indicator(right):
            return Varying(shape, region=~region_of(right))
        terms, above = None, None
        if has_pieces(left) and has_pieces(right):
            second = pieces_of(right, len(shape)) if sign > 0 else _negated(right, shape)
            terms = ps.added(pieces_of(left, len(shape)) + second)
        if not isinstance(right, Varying):
            above = self._through(left, lambda level: level - sign * right)
        elif not isinstance(left, Varying):
            above = self._through(right, lambda level: sign * (level - left), rising=sign > 0)
        return Varying(shape, terms, above=above)

    def multiply(self, eqn: core.JaxprEqn, shape: Shape, left: Any, right: Any) -> Varying:
        if is_indicator(left) and is_indicator(right):
            return self.logic(eqn, shape, left, right)
        if not isinstance(left, Varying) or (is_indicator(left) and isinstance(right, Varying)):
            left, right = right, left
        if not isinstance(right, Varying):
            return self._scaled(shape, left, right)
        if right.region is not None:
            return Varying(
                shape, ps.restricted(pieces_of(left, len(shape)), right.region, len(shape))
            )
        firsts, seconds = pieces_of(left, len(shape)), pieces_of(right, len(shape))
        if len(firsts) * len(seconds) > MOST_PIECES:
            raise NotPiecewiseError
        return Varying(
            shape, ps.added([p for a in firsts for b in seconds for p in ps.product(a, b)])
        )

    def divide(self, eqn: core.JaxprEqn, shape: Shape, top: Any, bottom: Any) -> Varying:
        if not has_dtype(eqn.outvars[0], np.floating):
            raise NotPiecewiseError
        if not isinstance(bottom, Varying):
            return self._scaled(shape, top, 1 / bottom)
        inverse = _power(_exponential(bottom, shape), -1.0)
        terms = [p for each in pieces_of(top, len(shape)) for p in ps.product(each, inverse)]
        return Varying(shape, ps.added(terms))

    def _scaled(self, shape: Shape, value: Varying, factor: Any) -> Varying:
        rank, terms = len(shape), None
        if has_pieces(value):
            terms = [
                each.scaled(Piece.of(factor, rank).constant) for each in pieces_of(value, rank)
            ]
        rising = (
            is_traced(factor)
            or not isinstance(factor, np.ndarray | np.generic)
            or bool((factor >= 0).all())
        )
        return Varying(
            shape, terms, above=self._through(value, lambda level: level / factor, rising)
        )

    def _through(self, value: Any, inverse: Callable[[Array], Array], rising: bool = True) -> Above:
        """The level sets of a monotone function of a value, given the function's inverse."""
        if rising:
            return lambda level, strict: self.above(value, inverse(level), strict)
        return lambda level, strict: ~self.above(value, inverse(level), not strict)

    def monotone(self, eqn: core.JaxprEqn, shape: Shape, value: Varying) -> Varying:
        inverse = _INVERSES[eqn.primitive.name]
        return Varying(shape, above=self._through(value, inverse))

    def select(self, eqn: core.JaxprEqn, shape: Shape, which: Any, *cases: Any) -> Varying:
        region, (no, yes) = region_of(which), cases
        if not (is_indicator(no) and is_indicator(yes)):
            return Varying(shape, _either(shape, region, yes, no))
        parts = [
            where if is_known(case, 1) else where & region_of(case)
            for where, case in ((region, yes), (~region, no))
            if not is_known(case, 0)
        ]
        return Varying(shape, region=reduce(Region.__or__, parts or [region_of(no)]))

    def extreme(self, eqn: core.JaxprEqn, shape: Shape, left: Any, right: Any) -> Varying:
        is_max = eqn.primitive.name == "max"
        if is_indicator(left) and is_indicator(right):
            return self.logic(eqn, shape, left, right)
        left, right = (left, right) if isinstance(left, Varying) else (right, left)
        if is_known(right, -np.inf if is_max else np.inf) and left.shape == shape:
            return left

        def above(level: Array, strict: bool) -> Region:
            first, second = (self.above(each, level, strict) for each in (left, right))
            both = first | second if is_max else first & second
            return both if isinstance(right, Varying) else replace(both, one_sided=first.one_sided)

        if not (has_pieces(left) and has_pieces(right)):
            return Varying(shape, above=above)
        larger = self.exceeds(shape, left, right, strict=False)
        return Varying(
            shape, _either(shape, larger if is_max else ~larger, left, right), above=above
        )

    def total(self, eqn: core.JaxprEqn, shape: Shape, value: Varying) -> Varying:
        terms = pieces_of(value, len(value.shape)) if all(value.shape) else []
        return Varying(shape, [ps.summed(each, value.shape, eqn.params["axes"]) for each in terms])

    def running_total(self, eqn: core.JaxprEqn, shape: Shape, value: Varying) -> Varying:
        axis, reverse, rank = eqn.params["axis"], eqn.params["reverse"], len(shape)
        counted = np.tri(shape[axis]) if reverse else np.tri(shape[axis]).T
        mask = np.expand_dims(counted, (*range(axis + 1), *range(axis + 3, rank + 2)))
        square = shape[: axis + 1] + shape[axis:]
        terms = (
            [
                ps.summed(
                    each.map(lambda f: jnp.expand_dims(f, axis + 2)).scaled(mask), square, [axis]
                )
                for each in pieces_of(value, rank)
            ]
            if shape[axis] <= _LONGEST_SUM
            else None
        )
        if (region := value.region) is None:
            return Varying(shape, terms)

        def above(level: Array, strict: bool) -> Region:
            if is_traced(level) or not (level < 1 if strict else level <= 1).all():
                raise NotPiecewiseError  # only whether a count has left 0 is a matter of logic
            started = Varying(shape, region=~(~region).all_so_far(shape, axis, reverse))
            return self.above(started, level, strict)

        return Varying(shape, terms, above=above)

    def reduction(self, eqn: core.JaxprEqn, shape: Shape, value: Varying) -> Varying:
        """A minimum, maximum, `all`, `any` or product, over axes or running along one."""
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
            return reduced(self.above(value, level, strict))

        if value.region is not None or name.endswith("prod"):
            return Varying(shape, region=reduced(region_of(value)))
        terms = None if is_running else _extreme_pieces(value, params["axes"], is_max)
        return Varying(shape, terms, above=above)


def _folded(eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
    """An equation of constants. A literal stays known when it is converted or broadcast."""
    is_literal = inputs and isinstance(inputs[0], np.ndarray) and not inputs[0].ndim
    if eqn.primitive.name == "broadcast_in_dim" and is_literal:
        return [np.broadcast_to(inputs[0], eqn.outvars[0].aval.shape)]
    if eqn.primitive.name == "convert_element_type" and isinstance(inputs[0], np.ndarray):
        return [inputs[0].astype(dtype_of(eqn.outvars[0]))]
    return evaluate(eqn, *inputs)


def _negated(value: Any, shape: Shape) -> list[Piece]:
    return [each.scaled(-1.0) for each in pieces_of(value, len(shape))]


def _either(shape: Shape, region: Region, inside: Any, outside: Any) -> list[Piece]:
    rank = len(shape)
    return ps.restricted(pieces_of(inside, rank), region, rank) + ps.restricted(
        pieces_of(outside, rank), ~region, rank
    )


def _exponential(value: Varying, shape: Shape) -> Piece:
    terms = pieces_of(value, len(shape))
    if len(terms) != 1 or not terms[0].is_whole or terms[0].constant is not None:
        raise NotPiecewiseError
    return terms[0]


def _power(piece: Piece, power: float) -> Piece:
    return Piece(None, piece.weight**power, piece.level * power, piece.slope * power)


def _extreme_pieces(value: Varying, axes: tuple[int, ...], is_max: bool) -> list[Piece] | None:
    """Each entry, on the interval where it is the extreme of a few exponentials."""
    if value.terms is None or len(value.terms) != 1 or len(axes) != 1:
        return None
    (piece,), (axis,) = value.terms, axes
    if not piece.is_whole or piece.weight is None or not 0 < value.shape[axis] <= _MOST_RIVALS:
        return None
    region = lowest(piece.scaled(-1.0) if is_max else piece, value.shape, axis)
    return [ps.summed(piece.within(region, len(value.shape)), value.shape, axes)]


_INVERSES: dict[str, Callable[[Array], Array]] = {
    "log": jnp.exp,
    "log1p": jnp.expm1,
    "sqrt": lambda level: level * abs(level),
}

# fmt: off
_RULES: dict[str, Callable[..., Varying]] = {
    name: rule
    for rule, names in (
        (_Piecewise.compare, ("ge", "gt", "le", "lt", "eq", "ne")),
        (_Piecewise.logic, ("and", "or", "not")),
        (_Piecewise.convert, ("convert_element_type",)),
        (_Piecewise.add, ("add", "add_any", "sub", "neg")),
        (_Piecewise.multiply, ("mul",)),
        (_Piecewise.divide, ("div",)),
        (_Piecewise.monotone, _INVERSES),
        (_Piecewise.select, ("select_n",)),
        (_Piecewise.extreme, ("max", "min")),
        (_Piecewise.total, ("reduce_sum",)),
        (_Piecewise.running_total, ("cumsum",)),
        (_Piecewise.reduction, ("reduce_min", "reduce_max", "reduce_and", "reduce_or",
                                "reduce_prod", "cummin", "cummax", "cumprod")),
    )
    for name in names
}
# fmt: on
