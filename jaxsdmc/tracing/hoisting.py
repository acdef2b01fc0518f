"""Loop-invariant code motion: work that depends on no sample is moved out of a sampling loop."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.equations import has_dtype
from jaxsdmc.tracing.interpolation import check_knots
from jaxsdmc.tracing.interpreter import live_equations, rewritten, variables, without_dead_code
from jaxsdmc.tracing.lapack import unbatched

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Staged(Generic[T]):
    """A function that has been traced, and the shapes of its results."""

    fn: Callable[..., T]
    shapes: PyTree

    def __call__(self, *arguments: PyTree) -> T:
        return self.fn(*arguments)


def hoisted(fn: Callable[[Any], T], example: PyTree) -> Staged[T]:
    """`fn`, with all the work that does not depend on its argument done once, now.

    XLA leaves such work inside a loop. With it taken out, a model may factor a matrix, or a method
    take a Jacobian, right where the mathematics has it.
    """
    prepare, finish = staged(lambda _, argument: fn(argument), (), example)
    return Staged(partial(finish, *prepare(())), finish.shapes)


def staged(
    fn: Callable[[Any, Any], T], parameters: PyTree, example: PyTree
) -> tuple[Callable[[Any], tuple[list[Array], list[Array]]], Staged[T]]:
    """Split `fn(parameters, argument)` into `finish(*prepare(parameters), argument)`.

    `prepare` does all that does not depend on `argument`. It returns the floats that depend on the
    parameters, then the other shared values. Every sampling loop passes through here, so this is
    also where its LAPACK calls are unbatched and the knots of its interpolations are checked.
    """
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(parameters, example)
    count = len(jax.tree.leaves(parameters))
    jaxpr = unbatched(rewritten(traced.jaxpr, check_knots))
    # Parameters are there to be differentiated in, and XLA would drop dead code only after that.
    jaxpr = without_dead_code(jaxpr) if count else jaxpr
    given, arguments = jaxpr.invars[:count], jaxpr.invars[count:]
    moved, varying, outer, inner = set(given), set(arguments), [], []
    for eqn in live_equations(jaxpr):
        if eqn.effects or varying.intersection(variables(eqn.invars)):
            varying.update(eqn.outvars)
            inner.append(eqn)
            continue
        outer.append(eqn)
        if moved.intersection(variables(eqn.invars)) and eqn.primitive.name != "stop_gradient":
            moved.update(var for var in eqn.outvars if has_dtype(var, np.inexact))
        if eqn.primitive.name in ("broadcast_in_dim", "iota"):  # cheaper to fuse than to store
            inner.append(eqn)

    made = {*arguments, *(var for eqn in inner for var in eqn.outvars)}
    used = variables([atom for eqn in inner for atom in eqn.invars] + jaxpr.outvars)
    shared = [var for var in dict.fromkeys(used) if var not in made]
    floats = [v for v in shared if v in moved and has_dtype(v, np.inexact)]
    shared = list(dict.fromkeys(floats + shared))
    before = jaxpr.replace(invars=given, eqns=outer, outvars=shared, effects=core.no_effects)
    after = jaxpr.replace(constvars=shared, invars=arguments, eqns=inner)

    def computed(wanted: list[core.Var], parameters: PyTree) -> list[Array]:
        part = before.replace(outvars=wanted)
        part = without_dead_code(part) if count else part
        return jax.core.eval_jaxpr(part, traced.consts, *jax.tree.leaves(parameters))

    def prepare(parameters: PyTree) -> tuple[list[Array], list[Array]]:
        rest = computed(shared[len(floats) :], stop_gradient(parameters))
        return computed(floats, parameters) if floats else [], rest

    def finish(floats: list[Array], rest: list[Array], argument: PyTree) -> T:
        results = jax.core.eval_jaxpr(after, floats + rest, *jax.tree.leaves(argument))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return prepare, Staged(finish, shapes)
