"""The one place that walks a jaxpr. An analysis supplies only its rules for single equations.

It lists the `equations`, subclasses an `Interpreter` to carry values of its own through them, or
has them `rewritten`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import wraps
from itertools import zip_longest
from typing import Any, Generic, TypeVar

import jax
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree

from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.equations import shapes_of

V = TypeVar("V")

Replacement = Callable[..., Sequence[Array]]


def equations(
    jaxpr: core.Jaxpr, skip: Callable[[core.JaxprEqn], bool] = lambda eqn: False
) -> Iterator[core.JaxprEqn]:
    """Each equation, followed by those nested in it. `skip` leaves out both."""
    for eqn in jaxpr.eqns:
        if not skip(eqn):
            yield eqn
            for inner in core.jaxprs_in_params(eqn.params):
                yield from equations(inner, skip)


def live_equations(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    """Dead-code elimination: the top-level equations that reach a result or have an effect."""
    live, kept = set(variables(jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or live.intersection(eqn.outvars):
            live.update(variables(eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def pruned(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The same program without its dead code, at any depth."""
    return core.ClosedJaxpr(without_dead_code(program.jaxpr), program.consts)


def without_dead_code(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def variables(atoms: Iterable[Any]) -> list[core.Var]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


class Interpreter(ABC, Generic[V]):
    """Evaluates a jaxpr with values of type `V` in place of arrays."""

    @abstractmethod
    def constant(self, array: Any) -> V:
        """The value of a constant. `array` is `None` if the jaxpr does not carry it."""

    def literal(self, atom: core.Literal) -> V:
        return self.constant(atom.val)

    @abstractmethod
    def equation(self, eqn: core.JaxprEqn, inputs: list[V]) -> list[V]:
        """The values of an equation's results."""

    def run(self, program: core.Jaxpr | core.ClosedJaxpr, inputs: Sequence[V]) -> list[V]:
        jaxpr = program.jaxpr if isinstance(program, core.ClosedJaxpr) else program
        constants = zip_longest(jaxpr.constvars, getattr(program, "consts", ()))
        environment = {var: self.constant(array) for var, array in constants}
        environment.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atoms: Sequence[Any]) -> list[V]:
            return [
                self.literal(x) if isinstance(x, core.Literal) else environment[x] for x in atoms
            ]

        for eqn in jaxpr.eqns:
            environment.update(zip(eqn.outvars, self.equation(eqn, read(eqn.invars)), strict=True))
        return read(jaxpr.outvars)


def map_equations(program: Any, fn: Callable[[core.JaxprEqn], core.JaxprEqn]) -> Any:
    """Map the top-level equations of a jaxpr, or a tuple of jaxprs. What is unchanged is shared."""
    if isinstance(program, core.Jaxpr):
        eqns = list(map(fn, program.eqns))
        return program if _same(eqns, program.eqns) else program.replace(eqns=eqns)
    if isinstance(program, core.ClosedJaxpr):
        jaxpr = map_equations(program.jaxpr, fn)
        return program if jaxpr is program.jaxpr else program.replace(jaxpr=jaxpr)
    if isinstance(program, tuple):
        parts = [map_equations(part, fn) for part in program]
        return program if _same(parts, program) else getattr(program, "_make", tuple)(parts)
    return program


def rewritten(program: V, rule: Callable[[core.JaxprEqn], Replacement | None]) -> V:
    """Replace each equation, at any depth, by a call of the function that `rule` returns for it.

    If the rule returns `None` for all of them, the result is `program` itself.
    """

    def rewrite(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if (replacement := rule(eqn)) is not None:
            (call,) = jax.make_jaxpr(jax.jit(replacement))(*shapes_of(eqn.invars)).eqns
            return call.replace(invars=eqn.invars, outvars=eqn.outvars, source_info=eqn.source_info)
        changes = {
            name: new
            for name, old in eqn.params.items()
            if _holds_jaxprs(old) and (new := map_equations(old, rewrite)) is not old
        }
        return eqn.replace(params=eqn.params | changes) if changes else eqn

    return map_equations(program, rewrite)


def _holds_jaxprs(param: Any) -> bool:
    first = param[0] if isinstance(param, tuple) and param else param
    return isinstance(first, core.Jaxpr | core.ClosedJaxpr)


def through_jaxpr(
    fn: Callable[..., V], change: Callable[[core.Jaxpr], core.Jaxpr]
) -> Callable[..., V]:
    """A function of pytrees of arrays, with a change made to its jaxpr."""

    @wraps(fn)
    def wrapper(*arguments: PyTree) -> V:
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*arguments)
        arrays = jax.tree.leaves(arguments)
        results = jax.core.eval_jaxpr(change(traced.jaxpr), traced.consts, *arrays)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return wrapper


def _same(these: Iterable[Any], those: Iterable[Any]) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))
