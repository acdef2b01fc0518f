"""Loop-invariant code motion: moving the work that no sample enters out of a sampling loop."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.interpolation import with_knots_checked
from jaxsdmc.tracing.lapack import unbatched

T = TypeVar("T")


def hoisted(fn: Callable[[Any], T], example: PyTree) -> Callable[[Any], T]:
    """`fn`, with all the work that does not depend on its argument done once, now.

    XLA leaves such work inside a loop. With it taken out, a model may factor a matrix, or a method
    take a Jacobian, right where the mathematics has it.
    """
    prepare, finish = staged(lambda _, argument: fn(argument), (), example)
    return partial(finish, *prepare(()))


def staged(
    fn: Callable[[Any, Any], T], parameters: PyTree, example: PyTree
) -> tuple[Callable[[Any], tuple[list[Array], list[Array]]], Callable[..., T]]:
    """Split `fn(parameters, argument)` into `finish(*prepare(parameters), argument)`.

    `prepare` does all that it can. It returns the floats that the parameters move, then the rest.
    Every sampling loop is made of these two, so it is here that its LAPACK calls are made safe,
    and the knots of its interpolations checked.
    """
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(parameters, example)
    jaxpr, count = unbatched(with_knots_checked(traced.jaxpr)), len(jax.tree.leaves(parameters))
    given, arguments = jaxpr.invars[:count], jaxpr.invars[count:]
    moved, varying, outer, inner = set(given), set(arguments), [], []
    for step in _needed(jaxpr):
        if step.effects or varying.intersection(_variables(step.invars)):
            varying.update(step.outvars)
            inner.append(step)
            continue
        outer.append(step)
        if moved.intersection(_variables(step.invars)) and step.primitive.name != "stop_gradient":
            moved.update(step.outvars)
        if step.primitive.name in ("broadcast_in_dim", "iota"):  # free when fused, dear when stored
            inner.append(step)

    made = {*arguments, *(var for step in inner for var in step.outvars)}
    used = _variables([atom for step in inner for atom in step.invars] + jaxpr.outvars)
    shared = [var for var in dict.fromkeys(used) if var not in made]
    floats = [v for v in shared if v in moved and _is_float(v)]
    shared = list(dict.fromkeys(floats + shared))
    before = jaxpr.replace(invars=given, eqns=outer, outvars=shared, effects=core.no_effects)
    after = jaxpr.replace(constvars=shared, invars=arguments, eqns=inner)

    def prepare(parameters: PyTree) -> tuple[list[Array], list[Array]]:
        values = jax.core.eval_jaxpr(before, traced.consts, *jax.tree.leaves(parameters))
        return values[: len(floats)], values[len(floats) :]

    def finish(floats: list[Array], rest: list[Array], argument: PyTree) -> T:
        results = jax.core.eval_jaxpr(after, floats + rest, *jax.tree.leaves(argument))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return prepare, finish


def _needed(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    """The steps that reach a result. XLA would drop the others, but only once differentiated."""
    live, kept = set(_variables(jaxpr.outvars)), []
    for step in reversed(jaxpr.eqns):
        if step.effects or live.intersection(step.outvars):
            live.update(_variables(step.invars))
            kept.append(step)
    return kept[::-1]


def _variables(atoms: list[Any]) -> list[core.Var]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _is_float(var: Any) -> bool:
    return jax.numpy.issubdtype(var.aval.dtype, np.floating)
