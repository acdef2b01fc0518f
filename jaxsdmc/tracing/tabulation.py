"""Work in a loop's step that does not depend on its state, done for all the steps beforehand."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend import core
from jaxtyping import PyTree

from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.interpreter import live_equations, variables

T = TypeVar("T")


def tabulated(
    step: Callable[..., T], rows: PyTree, *examples: PyTree
) -> tuple[Callable[..., T], list[Array]]:
    """A step and rows with the same results as `step(*arguments, row)` has for each of `rows`.

    The new rows hold all that depends on a row and on no argument, such as a volatility surface's
    slice at that time. No sample moves them, so they leave the sampling loop too.
    """
    row = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape[1:], each.dtype), rows)
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(*examples, row)
    jaxpr, count = traced.jaxpr, len(jax.tree.leaves(examples))
    arguments, given = jaxpr.invars[:count], jaxpr.invars[count:]
    varying, by_row = set(arguments), set(given)
    outer: list[core.JaxprEqn] = []
    inner: list[core.JaxprEqn] = []
    for eqn in live_equations(jaxpr):
        read = variables(eqn.invars)
        is_inner = eqn.effects or varying.intersection(read)
        (inner if is_inner else outer).append(eqn)
        if is_inner or by_row.intersection(read):
            (varying if is_inner else by_row).update(eqn.outvars)

    used = dict.fromkeys(variables([x for eqn in inner for x in eqn.invars] + jaxpr.outvars))
    fixed = [var for var in used if var not in varying and var not in by_row]
    columns = [var for var in used if var in by_row]
    before = jaxpr.replace(
        invars=given, eqns=outer, outvars=fixed + columns, effects=core.no_effects
    )
    after = jaxpr.replace(constvars=fixed + columns, invars=arguments, eqns=inner)
    values = jax.vmap(
        lambda row: jax.core.eval_jaxpr(before, traced.consts, *jax.tree.leaves(row)),
        out_axes=[None] * len(fixed) + [0] * len(columns),
    )(rows)

    def finish(*given: Any) -> T:
        constants = values[: len(fixed)] + given[-1]
        results = jax.core.eval_jaxpr(after, constants, *jax.tree.leaves(given[:-1]))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return finish, values[len(fixed) :]
