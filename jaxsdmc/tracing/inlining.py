"""Inlining of calls, with common subexpression and dead-code elimination."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxsdmc.tracing.equations import callee, is_hashable, shapes_of
from jaxsdmc.tracing.interpreter import Replacement, live_equations

Rule = Callable[[core.JaxprEqn], Replacement | None]


def inlined(jaxpr: core.Jaxpr, rule: Rule) -> core.Jaxpr:
    """The same values, with calls and what `rule` replaces written out. Loops are not entered.

    Custom derivative rules are lost, so it is for a program that is about to be compiled.
    """
    eqns: list[core.JaxprEqn] = []
    known: dict[Hashable, list[core.Var]] = {}

    def results(eqn: core.JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if (body := _body(eqn, rule)) is not None:
            return run(body, inputs)
        if (key := _key(eqn, inputs)) not in known:
            known[key] = [core.Var(var.aval) for var in eqn.outvars]
            eqns.append(eqn.replace(invars=inputs, outvars=known[key]))
        return known[key]

    def run(body: core.Jaxpr, inputs: list[Any]) -> list[Any]:
        names = dict(zip([*body.constvars, *body.invars], inputs, strict=True))
        for eqn in body.eqns:
            names.update(zip(eqn.outvars, results(eqn, renamed(eqn.invars, names)), strict=True))
        return renamed(body.outvars, names)

    outvars = run(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
    flat = jaxpr.replace(eqns=eqns, outvars=outvars)
    return flat.replace(eqns=live_equations(flat))


def renamed(atoms: Sequence[Any], names: dict[core.Var, Any]) -> list[Any]:
    return [x if isinstance(x, core.Literal) else names.get(x, x) for x in atoms]


def _body(eqn: core.JaxprEqn, rule: Rule) -> core.Jaxpr | None:
    """What to write in an equation's place. A call stays if it is more than its body."""
    if (replacement := rule(eqn)) is not None:
        return jax.make_jaxpr(replacement)(*shapes_of(eqn.invars)).jaxpr
    if eqn.effects or eqn.primitive.name == "shard_map" or eqn.params.get("prevent_cse"):
        return None
    body = callee(eqn)
    if isinstance(body, core.ClosedJaxpr):
        return None if body.consts else body.jaxpr
    return body


def _key(eqn: core.JaxprEqn, inputs: list[Any]) -> Hashable:
    """It is equal for two equations only if their results are."""
    operands = [
        (np.asarray(x.val).tobytes(), x.aval) if isinstance(x, core.Literal) else x for x in inputs
    ]
    key = (eqn.primitive, *operands, *eqn.params.items())
    return object() if eqn.effects or not is_hashable(key) else key
