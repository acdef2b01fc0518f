"""Where a CPU kernel stores its values, marked by barriers that XLA's fuser cannot cross.

On a CPU a fused loop has one result. So a value with several consumers is computed again in each,
with all the cheap arithmetic that leads to it, and in a reverse pass most values have several.
A loop that pads, gathers or transposes does not vectorise, and nor does what is fused into it.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.equations import evaluate, has_dtype, shape_of, shapes_of
from jaxsdmc.tracing.inlining import inlined, renamed
from jaxsdmc.tracing.interpreter import Replacement, through_jaxpr, variables

T = TypeVar("T")

DISABLED_PASSES = ("cse_barrier_expander", "tree_reduction_rewriter", "reshape-mover")
"""Of XLA: they drop the barriers, make every reduction scalar, and undo `_store_apart`."""

_WORTH_STORING = 6  # loads and cheap operations: a store, a load and one more loop cost as much
_FEWEST = 32  # entries; on fewer, starting another loop costs more than any arithmetic
_RUN = 32  # terms that are added in sequence, as in XLA's own tree of sums

# fmt: off
_COSTS = {
    **dict.fromkeys(("broadcast_in_dim", "copy", "iota", "name", "reduce_precision", "reshape",
                     "slice", "split", "squeeze", "stop_gradient", "unstack"), 0),
    **dict.fromkeys(("abs", "add", "add_any", "and", "bitcast_convert_type", "ceil", "clamp",
                     "convert_element_type", "eq", "floor", "ge", "gt", "integer_pow", "is_finite",
                     "le", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "round", "select_n",
                     "shift_left", "shift_right_arithmetic", "shift_right_logical", "sign",
                     "square", "sub", "xor"), 1),
    **dict.fromkeys(("div", "exp", "exp2", "expm1", "log", "log1p", "logistic", "pow", "rsqrt",
                     "sqrt", "tanh"), _WORTH_STORING),
}
# fmt: on
"""Of the primitives that fuse with both their producers and their consumers."""

_TRANSPOSING = ("gather", "scatter-add", "transpose")
_ALONE = ("concatenate", "exp", "pad", "stack")  # they slow whatever follows them in a loop
_NESTING = ("checkpoint", "cond", "jit", "remat2", "scan", "shard_map", "while")


def with_barriers(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, of pytrees of arrays, with a barrier after each value that is worth storing.

    It has lost its derivative rules, and so is only to be compiled: with `DISABLED_PASSES`, or else
    the barriers have no effect.
    """
    return through_jaxpr(fn, _marked)


def _nested(param: Any) -> Any:
    """A jaxpr, or a tuple of them, with its barriers. Anything else is left as it is."""
    if isinstance(param, core.Jaxpr):  # first, since newer releases of JAX have no other kind
        return _marked(param, stores_results=True)
    if isinstance(param, core.ClosedJaxpr):
        return param.replace(jaxpr=_nested(param.jaxpr))
    if isinstance(param, tuple) and any(isinstance(x, core.ClosedJaxpr) for x in param):
        return tuple(map(_nested, param))
    return param


def _marked(jaxpr: core.Jaxpr, stores_results: bool = False) -> core.Jaxpr:
    """A loop's body `stores_results`, or it would compute each over the last step's."""
    flat = inlined(jaxpr, _rule)
    stored, eqns = _stored(flat, stores_results), []
    names: dict[core.Var, core.Var] = {}
    for eqn in flat.eqns:
        params = eqn.params
        if eqn.primitive.name in _NESTING:
            params = {name: _nested(param) for name, param in params.items()}
        eqns.append(eqn.replace(invars=renamed(eqn.invars, names), params=params))
        for var in filter(stored.__contains__, eqn.outvars):
            eqns.append(_barrier(eqn, var))
            (names[var],) = eqns[-1].outvars
    return flat.replace(eqns=eqns, outvars=renamed(flat.outvars, names))


@jax.jit
def _store(x: Array) -> Array:
    """`x`, written to memory in row-major order. XLA would leave a transpose to its consumers."""
    return lax.optimization_barrier(x.reshape(-1)).reshape(x.shape)


@jax.jit
def _store_apart(x: Array) -> Array:
    """`x`, written to a buffer of its own, since a loop that ends in a reshape reuses no input's.

    In XLA's older emitters, a loop that writes over its input does not vectorise.
    """
    return lax.optimization_barrier(x.reshape(1, *x.shape)).reshape(x.shape)


def _barrier(after: core.JaxprEqn, var: core.Var) -> core.JaxprEqn:
    """The equation that stores one of another's results, under a new name."""
    store = _store if after.primitive.name in _TRANSPOSING else _store_apart
    (barrier,) = jax.make_jaxpr(store)(*shapes_of([var])).eqns
    return barrier.replace(invars=[var], outvars=[core.Var(var.aval)])


def _stored(jaxpr: core.Jaxpr, stores_results: bool) -> set[core.Var]:
    """The values that end a loop, and take enough work since the last stored ones."""
    (ends, shared), stored = _loop_ends(jaxpr), set()
    ends.update(variables(jaxpr.outvars) if stores_results else ())
    pending: dict[core.Var, dict[core.Var, int]] = {}  # the cost of each load and operation in it
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        for result in eqn.outvars:
            if _size(result) < _FEWEST:
                continue
            if name in _ALONE or (name in _TRANSPOSING and result in shared):
                stored.add(result)
            elif name in _COSTS:
                full = [x for x in variables(eqn.invars) if _size(x) >= _size(result)]
                work = {k: v for x in full for k, v in pending.get(x, {x: 1}).items()}
                if work:  # or else it is a constant, or a broadcast
                    work[result] = _COSTS[name]
                if result in ends and sum(work.values()) >= _WORTH_STORING:
                    stored.add(result)
                else:
                    pending[result] = work
    return stored


def _loop_ends(jaxpr: core.Jaxpr) -> tuple[set[core.Var], set[core.Var]]:
    """The values that end a loop, and those among them that several loops read.

    The others are broadcast, or go into what does not fuse.
    """
    readers: dict[core.Var, set[Hashable]] = defaultdict(set)
    for place, var in enumerate(variables(jaxpr.outvars)):
        readers[var].add(place)
    ends: set[core.Var] = set()
    for eqn in reversed(jaxpr.eqns):
        ends.update(var for var in eqn.outvars if len(readers[var]) > 1)
        is_fused = eqn.primitive.name in _COSTS and len(eqn.outvars) == 1
        is_inside = is_fused and eqn.outvars[0] not in ends
        for var in variables(eqn.invars):
            readers[var] |= readers[eqn.outvars[0]] if is_inside else {tuple(eqn.outvars)}
            if not is_fused or _size(eqn.outvars[0]) > _size(var):
                ends.add(var)
    return ends, {var for var, loops in readers.items() if len(loops) > 1}


def _rule(eqn: core.JaxprEqn) -> Replacement | None:
    name, params = eqn.primitive.name, eqn.params
    if name == "reduce_sum" and has_dtype(eqn.invars[0], np.inexact):
        shape, axes = shape_of(eqn.invars[0]), params["axes"]
        long = [axis for axis in axes if _needs_runs(shape[axis])]
        return partial(_sum_in_runs, long[0], axes) if long else None
    if name == "dot_general" and params["dimension_numbers"] == (((0,), (0,)), ((), ())):
        is_matrices = all(len(shape_of(x)) == 2 and min(shape_of(x)) > 1 for x in eqn.invars)
        return partial(_transposed_product, eqn) if is_matrices else None
    return None


def _needs_runs(terms: int) -> bool:
    """A sum over samples does, whose number is a power of two, and so does any long one."""
    return terms > _RUN and (terms % _RUN == 0 or terms > 8 * _RUN)


def _sum_in_runs(axis: int, axes: tuple[int, ...], x: Array) -> list[Array]:
    """A tree of sums, for its small rounding error. XLA's own does not vectorise."""
    padding = [(0, -n % _RUN if i == axis else 0, 0) for i, n in enumerate(x.shape)]
    x = lax.pad(x, np.zeros((), x.dtype), padding) if x.shape[axis] % _RUN else x
    runs = x.reshape(*x.shape[:axis], x.shape[axis] // _RUN, _RUN, *x.shape[axis + 1 :])
    return [lax.reduce_sum(lax.optimization_barrier(lax.reduce_sum(runs, [axis + 1])), axes)]


def _transposed_product(eqn: core.JaxprEqn, left: Array, right: Array) -> list[Array]:
    """`left.T @ right`, which XLA's fast kernel takes only if the transpose is stored."""
    plain = eqn.replace(params=eqn.params | {"dimension_numbers": (((1,), (0,)), ((), ()))})
    return list(map(_store, evaluate(plain, _store(left.T), right)))


def _size(atom: Any) -> int:
    return math.prod(shape_of(atom))
