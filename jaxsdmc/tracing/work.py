"""Counting the work of a program from its jaxpr, so that no choice depends on a clock."""

import math
from dataclasses import dataclass
from typing import Any

from jax.extend import core

from jaxsdmc.tracing.equations import callee, scan_counts, shape_of
from jaxsdmc.tracing.interpreter import Interpreter, pruned

_TRIPS = 4  # of a `while`, whose count the program does not show: a root search takes about so many

# The work for each entry of an equation's largest array, where one fused addition is 1. They are
# a least-squares fit to the times of 49 kernels on a CPU in 64 bits, which they give to about 30%.
# Those of division, sorting and loops, which the fit left open, are estimates.
# fmt: off
_WEIGHTS = {
    **dict.fromkeys(("broadcast_in_dim", "convert_element_type", "copy", "iota", "reshape",
                     "slice", "squeeze", "stop_gradient", "bitcast_convert_type"), 0.0),
    **dict.fromkeys(("div", "sqrt", "rsqrt"), 8.0),
    **dict.fromkeys(("exp", "exp2", "expm1", "logistic", "tanh"), 90.0),
    **dict.fromkeys(("log", "log1p", "pow", "erf", "erfc", "erf_inv", "sin", "cos"), 380.0),
    **dict.fromkeys(("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or",
                     "reduce_prod", "argmax", "argmin"), 18.0),
    **dict.fromkeys(("concatenate", "gather", "pad", "scatter", "transpose", "stack"), 28.0),
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin"), 200.0),
    "sort": 1000.0,
}
# fmt: on
_MULTIPLY_ADD = 2.7  # in a matrix product
_STORED = 2.0  # for each entry that a matrix product, or a step of a loop, writes to memory


def work(program: core.ClosedJaxpr) -> float:
    """The work of the equations that depend on the program's inputs, and reach its results."""
    count = _Work()
    count.run(pruned(program), [True] * len(program.in_avals))
    return count.total


@dataclass
class _Work(Interpreter[bool]):
    """Its values say whether a variable depends on the inputs."""

    total: float = 0.0

    def constant(self, array: Any) -> bool:
        return False

    def equation(self, eqn: core.JaxprEqn, inputs: list[bool]) -> list[bool]:
        name, params = eqn.primitive.name, eqn.params
        if not any(inputs):
            return [False] * len(eqn.outvars)
        if (body := callee(eqn)) is not None:
            return self.run(body, inputs)
        if name == "scan":
            fixed = scan_counts(eqn)[0]
            self.total += params["length"] * _step(params["jaxpr"], inputs[:fixed])
        elif name == "while":
            constants = inputs[params["cond_nconsts"] :][: params["body_nconsts"]]
            self.total += _TRIPS * _step(params["body_jaxpr"], constants)
        elif name == "cond":
            self.total += max(map(work, params["branches"]))
        else:
            self.total += _primitive(eqn)
        return [True] * len(eqn.outvars)


def _step(body: core.ClosedJaxpr, constants: list[bool]) -> float:
    count = _Work(_STORED * sum(map(_size, body.jaxpr.outvars)))
    count.run(body, constants + [True] * (len(body.in_avals) - len(constants)))
    return count.total


def _primitive(eqn: core.JaxprEqn) -> float:
    name = eqn.primitive.name
    if name == "dot_general":
        (summed, _), _ = eqn.params["dimension_numbers"]
        length = math.prod(shape_of(eqn.invars[0])[axis] for axis in summed)
        return _size(eqn.outvars[0]) * (_STORED + _MULTIPLY_ADD * length)
    arrays = eqn.outvars if name in ("gather", "dynamic_slice") else [*eqn.invars, *eqn.outvars]
    return _WEIGHTS.get(name, 1.0) * max(map(_size, arrays))


def _size(atom: Any) -> int:
    return math.prod(shape_of(atom))
