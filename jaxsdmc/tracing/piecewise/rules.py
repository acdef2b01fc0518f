"""The interpreter for a program of a path whose logarithm is affine in `x`.

A comparison becomes a root, and logic becomes the maximum and minimum of roots. So each costs about
what the program's own operation does. A few rules presume what is nearly always so: that a sum
crosses a level once, that a parameter which scales a maximum is positive, that a constant joined
to indicators is one too. The result is thus an approximation, which its user must correct.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Float

from jaxsdmc.numerics.arrays import constant
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.cumulative import as_scan
from jaxsdmc.tracing.equations import dtype_of, evaluate, shape_of
from jaxsdmc.tracing.interpreter import Interpreter, pruned
from jaxsdmc.tracing.piecewise import arithmetic, logic
from jaxsdmc.tracing.piecewise.compound import expansion
from jaxsdmc.tracing.piecewise.crossings import PROBES
from jaxsdmc.tracing.piecewise.level_sets import LevelSets
from jaxsdmc.tracing.piecewise.moves import MOVED, moved
from jaxsdmc.tracing.piecewise.pieces import Piece, as_field, joined
from jaxsdmc.tracing.piecewise.values import (
    NotPiecewiseError,
    Varying,
    is_known,
    is_literal,
    pieces_of,
)

# Each takes the level sets, the equation, the result's shape and the operands.
# fmt: off
_RULES: dict[str, Callable[..., Varying]] = {
    **dict.fromkeys(("ge", "gt", "le", "lt", "eq", "ne"), logic.compare),
    **dict.fromkeys(("and", "or", "not"), logic.connective),
    **dict.fromkeys(("max", "min"), logic.extreme),
    **dict.fromkeys(("reduce_min", "reduce_max", "reduce_and", "reduce_or", "reduce_prod",
                     "cummin", "cummax", "cumprod"), logic.reduction),
    **dict.fromkeys(("add", "add_any", "sub", "neg"), arithmetic.add),
    **dict.fromkeys(arithmetic.INVERSES, arithmetic.monotone),
    "select_n": logic.select, "convert_element_type": arithmetic.convert,
    "mul": arithmetic.multiply, "div": arithmetic.divide,
    "reduce_sum": arithmetic.total, "cumsum": arithmetic.running_total,
}
# fmt: on


def along_line(
    program: core.ClosedJaxpr,
    weight: Float[Array, "..."],
    level: Float[Array, "..."],
    slope: Float[Array, "..."],
) -> tuple[list[Piece], LevelSets]:
    """The pieces of a scalar function of `weight · exp(level + slope · x)`.

    The level sets show where they may be wrong. It raises `NotPiecewiseError` if the function
    needs an operation that has no rule.
    """
    path = Piece(None, *(as_field(each, level.ndim) for each in (weight, level, slope)))
    probes = constant(PROBES).reshape(-1, *[1] * level.ndim)
    given, sets = (
        Varying(level.shape, [path], probed=cache(lambda: path.at(probes)[0])),
        LevelSets(),
    )
    (result,) = _Piecewise(sets).run(pruned(program), [given])
    return joined(pieces_of(result, 0), ()), sets


@dataclass(frozen=True)
class _Piecewise(Interpreter[Any]):
    sets: LevelSets

    def constant(self, array: Any) -> Any:
        return jnp.asarray(array)

    def literal(self, atom: core.Literal) -> Any:
        return np.asarray(atom.val, dtype_of(atom))

    def equation(self, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        name, varying = eqn.primitive.name, [x for x in inputs if isinstance(x, Varying)]
        if name == "select_n" and (is_known(inputs[0], 0) or is_known(inputs[0], 1)):
            return [inputs[1 + is_known(inputs[0], 1)]]
        if name != "jit" and not varying:
            return _folded(eqn, inputs)
        if (program := expansion(eqn)) is not None:
            return self.run(program, inputs)
        if name == "ne" and inputs[0] is inputs[1]:  # `isnan`
            return [np.zeros(inputs[0].shape, bool)]
        try:
            found = self._apply(eqn, inputs)
        except NotPiecewiseError:  # it matters only if the result is needed
            found = [Varying(shape_of(out)) for out in eqn.outvars]

        @cache
        def every() -> Sequence[Array]:
            axes = [0 if isinstance(each, Varying) else None for each in inputs]
            arrays = [each.probed() if isinstance(each, Varying) else each for each in inputs]
            return jax.vmap(as_scan(eqn) or partial(evaluate, eqn), axes)(*arrays)

        depth = 1 + max(each.depth for each in varying)
        return [
            each.finished(partial(lambda i: every()[i], i), depth) for i, each in enumerate(found)
        ]

    def _apply(self, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Varying]:
        name = eqn.primitive.name
        if name in MOVED and not (name == "select_n" and isinstance(inputs[0], Varying)):
            return moved(self.sets, eqn, inputs)
        if name not in _RULES:
            raise NotPiecewiseError
        return [_RULES[name](self.sets, eqn, shape_of(eqn.outvars[0]), *inputs)]


def _folded(eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
    """An equation of constants. A literal stays one when it is converted or broadcast."""
    name, (result, *_) = eqn.primitive.name, eqn.outvars
    if name == "broadcast_in_dim" and is_literal(inputs[0]) and not inputs[0].ndim:
        return [np.broadcast_to(inputs[0], shape_of(result))]
    if name == "convert_element_type" and is_literal(inputs[0]):
        return [inputs[0].astype(dtype_of(result))]
    return evaluate(eqn, *inputs)
