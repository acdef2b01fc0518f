"""Replacing chosen steps of a traced program, however deep in its loops and calls they are."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from jaxsdmc.numerics.types import Array

Rule = Callable[[core.JaxprEqn], Callable[..., Sequence[Array]] | None]
"""For a step, the function of its inputs to put in its place, or `None` to keep it."""


def rewritten(program: Any, rule: Rule) -> Any:
    """A jaxpr, or a tuple of them, with the rule applied: the very same object if it never is."""
    if isinstance(program, core.Jaxpr):
        steps = [_rewritten_step(step, rule) for step in program.eqns]
        return program if _same(steps, program.eqns) else program.replace(eqns=steps)
    if isinstance(program, core.ClosedJaxpr):
        jaxpr = rewritten(program.jaxpr, rule)
        return program if jaxpr is program.jaxpr else program.replace(jaxpr=jaxpr)
    if isinstance(program, tuple):
        parts = [rewritten(part, rule) for part in program]
        return program if _same(parts, program) else getattr(program, "_make", tuple)(parts)
    return program


def evaluate(step: core.JaxprEqn, *inputs: Array) -> list[Array]:
    """The step's results for other inputs."""
    found = step.primitive.bind(*inputs, **step.primitive.get_bind_params(step.params))
    return list(found) if step.primitive.multiple_results else [found]


def input_shapes(step: core.JaxprEqn) -> list[jax.ShapeDtypeStruct]:
    avals: list[Any] = [atom.aval for atom in step.invars]
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]


def _rewritten_step(step: core.JaxprEqn, rule: Rule) -> core.JaxprEqn:
    if (replacement := rule(step)) is not None:
        (call,) = jax.make_jaxpr(jax.jit(replacement))(*input_shapes(step)).eqns
        return call.replace(invars=step.invars, outvars=step.outvars, source_info=step.source_info)
    params = {name: rewritten(param, rule) for name, param in step.params.items()}
    return step if _same(params.values(), step.params.values()) else step.replace(params=params)


def _same(these: Any, those: Any) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))
