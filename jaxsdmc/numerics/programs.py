"""Traced programs as values: comparing them, caching by them, and hoisting work out of them."""

import weakref
from collections.abc import Callable, Hashable
from functools import lru_cache, partial, wraps
from threading import RLock
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend import backend, core
from jaxtyping import PyTree

from jaxsdmc.numerics.arrays import float_dtype, is_traced, on_host
from jaxsdmc.numerics.identity import Identity, Keyed
from jaxsdmc.numerics.interpolation import with_knots_checked
from jaxsdmc.numerics.lapack import unbatched
from jaxsdmc.numerics.meshes import trace_off_mesh
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.ranges import Range, leaf_ranges
from jaxsdmc.numerics.types import Array

T = TypeVar("T")


def by_structure(fn: Callable[..., T]) -> Callable[..., T]:
    """Cache a function of pytrees that reads their structure, shapes and types, but no number.

    Of several threads that ask for one structure, one works and the others wait for it.
    `jax.clear_caches` empties the cache.
    """

    @lru_cache(maxsize=512)
    def entry(key: Hashable) -> tuple[RLock, list[T]]:
        return RLock(), []

    backend.register_backend_cache(entry, fn.__qualname__)

    @wraps(fn)
    def wrapper(*trees: PyTree) -> T:
        leaves, structure = jax.tree.flatten(trees)
        kinds = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        lock, result = entry((structure, kinds, float_dtype()))
        with lock:
            if not result:
                result.append(fn(*trees))
        return result[0]

    return wrapper


def remembered(fn: Callable[[Any], T]) -> Callable[[Any], T]:
    """Keep a function's concrete result for as long as its argument, that very object, lives.

    The parts of one plan each ask for what they need, and only the first of them pays.
    """
    results: dict[tuple[int, np.dtype], T] = {}

    @wraps(fn)
    def wrapper(argument: Any) -> T:
        key = (id(argument), float_dtype())
        if key in results:
            return results[key]
        if not is_traced(result := fn(argument)):
            results[key] = result
            weakref.finalize(argument, results.pop, key, None)
        return result

    return wrapper


class Program(Module):
    """A user's function, traced, with the arrays that it closes over as leaves.

    Two functions that compute the same thing share compiled code, a function whose globals have
    changed does not, and a tracer in a closure is seen like any other parameter.
    """

    code: Keyed = eqx.field(static=True)
    constants: list[Array]
    results: Any = eqx.field(static=True, default=jax.tree.structure(0))
    signs: tuple[Range, ...] = eqx.field(static=True, default=())  # of the constants

    @classmethod
    def trace(cls, fn: Callable[..., Array], *examples: PyTree) -> "Program":
        """For a function that returns one array, which is made a float."""
        return cls.trace_tree(lambda *x: jax.numpy.asarray(fn(*x), float_dtype()), *examples)

    @classmethod
    def trace_tree(cls, fn: Callable[..., PyTree], *examples: PyTree) -> "Program":
        with jax.default_matmul_precision("highest"):  # accelerators round more unless asked
            traced, shapes = trace_off_mesh(fn, *examples)
        constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in traced.consts]
        results = jax.tree.structure(shapes)
        signs = tuple(Range.of(each).signs() for each in on_host(constants))
        return cls(Keyed(Identity.of(traced.jaxpr), traced.jaxpr), constants, results, signs)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.code.value.outvars[0].aval.shape

    @property
    def printed(self) -> tuple[Hashable, ...]:
        """What fixes its values, but for its `constants` and any callbacks. Saved files hold it."""
        return (self.code.key.text, self.results, *self.code.key.arrays)

    def __call__(self, *arguments: PyTree) -> Any:
        results = jax.core.eval_jaxpr(self.code.value, self.constants, *jax.tree.leaves(arguments))
        arrays = [each if eqx.is_array(each) else jax.numpy.asarray(each) for each in results]
        return jax.tree.unflatten(self.results, arrays)


@leaf_ranges.register
def _ranges_of_constants(program: Program) -> list[Range]:
    return [a for a, b in zip(program.signs, program.constants, strict=True) if eqx.is_array(b)]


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
