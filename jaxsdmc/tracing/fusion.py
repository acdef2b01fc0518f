"""Barriers that keep XLA's CPU fuser from recomputing values, and its loops from going scalar.

On a CPU a fused loop has one result. So a value with several consumers is computed again in each,
with all the cheap arithmetic that leads to it, and in a reverse pass nearly every value has
several. A loop that pads, gathers or reduces is not vectorised, and nor is what is fused into it.
"""

import math
import os
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any

import jax
from jax.extend import core

from jaxsdmc.tracing.equations import callee, shape_of
from jaxsdmc.tracing.interpreter import live_equations, variables

E = lambda n, d: float(os.environ.get(n, d))
_WORTH_STORING = E("WS", 6)
_LONGEST = E("LG", 1000)
_FEWEST = E("FW", 32)

# fmt: off
_FREE = {"broadcast_in_dim", "copy", "iota", "name", "reshape", "slice", "squeeze", "stop_gradient", "split",
         "unstack"}
_CHEAP = {"abs", "add", "add_any", "and", "bitcast_convert_type", "clamp", "convert_element_type",
          "eq", "ge", "gt", "integer_pow", "is_finite", "le", "lt", "max", "min", "mul", "ne", "neg",
          "not", "or", "select_n", "shift_left", "shift_right_arithmetic", "shift_right_logical",
          "sign", "square", "sub", "xor", "floor", "ceil", "round"}
_EXPENSIVE = {"div", "exp", "exp2", "expm1", "log", "log1p", "logistic", "pow", "rsqrt", "sqrt",
              "tanh"}
_SCALAR = set(os.environ.get("SC", "concatenate,pad,gather,stack,transpose").split(","))
# fmt: on
_FUSED = _FREE | _CHEAP | _EXPENSIVE


def with_barriers(program: Any) -> Any:
    if isinstance(program, core.ClosedJaxpr):
        return program.replace(jaxpr=with_barriers(program.jaxpr))
    if isinstance(program, tuple):
        return getattr(program, "_make", tuple)(map(with_barriers, program))
    if not isinstance(program, core.Jaxpr):
        return program
    flat = _inlined(program)
    stored, eqns, names = _stored(flat), [], {}

    def renamed(atoms):
        return [x if isinstance(x, core.Literal) else names.get(x, x) for x in atoms]

    for eqn in flat.eqns:
        params = eqn.params
        if eqn.primitive.name in ("while", "scan", "cond", "shard_map", "remat2", "checkpoint", "jit"):
            params = {name: with_barriers(param) for name, param in params.items()}
        eqns.append(eqn.replace(invars=renamed(eqn.invars), params=params))
        for var in eqn.outvars:
            if var in stored:
                names[var] = core.Var(var.aval)
                eqns.append(eqn.replace(primitive=jax.lax.optimization_barrier_p, invars=[var], outvars=[names[var]], params={}, effects=core.no_effects))
    return flat.replace(eqns=eqns, outvars=renamed(flat.outvars))


def _inlined(jaxpr: core.Jaxpr) -> core.Jaxpr:
    eqns, seen = [], {}

    def inline(jaxpr, inputs):
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atoms):
            return [x if isinstance(x, core.Literal) else names[x] for x in atoms]

        for eqn in jaxpr.eqns:
            body, given = callee(eqn), read(eqn.invars)
            if body is not None and eqn.primitive.name != "shard_map" and not eqn.effects and not getattr(body, "consts", ()) and not eqn.params.get("prevent_cse"):
                results = inline(getattr(body, "jaxpr", body), given)
            else:
                key = None
                if eqn.primitive.name in _FUSED:
                    key = (eqn.primitive, *((str(x.val), x.aval) if isinstance(x, core.Literal) else x for x in given), *eqn.params.items())
                if key is None or key not in seen:
                    seen[key] = [core.Var(var.aval) for var in eqn.outvars]
                    eqns.append(eqn.replace(invars=given, outvars=seen[key]))
                results = seen[key]
            names.update(zip(eqn.outvars, results, strict=True))
        return read(jaxpr.outvars)

    outvars = inline(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
    flat = jaxpr.replace(eqns=eqns, outvars=outvars)
    return flat.replace(eqns=live_equations(flat))


def _size(atom) -> int:
    return math.prod(shape_of(atom))


def _stored(jaxpr: core.Jaxpr) -> set[core.Var]:
    loops: dict[core.Var, set] = defaultdict(set)
    edge = set()
    for i, var in enumerate(variables(jaxpr.outvars)):
        loops[var].add(i)
    for eqn in reversed(jaxpr.eqns):
        name, out = eqn.primitive.name, eqn.outvars[0] if eqn.outvars else None
        fused = name in _FUSED
        own = loops[out] if fused and len(eqn.outvars) == 1 and len(loops[out]) == 1 and out not in edge else {out}
        for var in variables(eqn.invars):
            loops[var] |= own
            if not fused or _size(out) > _size(var):
                edge.add(var)
    stored, cones = set(), {}
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if name not in _FUSED:
            if name in _SCALAR and _size(eqn.outvars[0]) >= _FEWEST:
                stored.update(eqn.outvars)
            continue
        out = eqn.outvars[0]
        cone = {}
        for var in variables(eqn.invars):
            if _size(var) >= _size(out):
                cone |= cones.get(var, {var: 1})
        if cone and name not in _FREE:
            cone[out] = 1 if name in _CHEAP else _WORTH_STORING
        cost = sum(cone.values())
        for out in eqn.outvars:
            if _size(out) >= _FEWEST and (cost >= _LONGEST or cost >= _WORTH_STORING and (len(loops[out]) > 1 or out in edge)):
                stored.add(out)
            else:
                cones[out] = cone
    return stored
