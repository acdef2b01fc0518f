"""Working inside a caller's `jax.set_mesh`, which sets the devices and types of every program.

Concrete work leaves the mesh and picks its own devices. Traced work is part of the caller's
program, so it stays on the mesh, and leaves the sharding of its arrays to the compiler.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxsdmc.numerics.tracers import is_traced
from jaxsdmc.numerics.types import is_key
from jaxsdmc.tracing.equations import shapes_of
from jaxsdmc.tracing.interpreter import map_equations

P = ParamSpec("P")
T = TypeVar("T")


def in_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


@contextmanager
def top_level() -> Iterator[None]:
    """Outside the caller's transformations and mesh."""
    with jax.core.eval_context(), ExitStack() as stack:
        if in_mesh():
            try:
                stack.enter_context(jax.set_mesh(None))
            except ValueError:  # under a named axis, only the abstract mesh can change
                stack.enter_context(jax.sharding.use_abstract_mesh(AbstractMesh((), ())))
        yield


def unsharded(leaf: Any) -> Any:
    """A concrete array, free of any mesh that it was made on. All else is left as it is."""
    if isinstance(leaf, jax.core.Tracer) or not _is_on_mesh(leaf):
        return leaf
    if not is_key(leaf):
        return np.asarray(leaf)
    with top_level():
        words = jax.device_put(np.asarray(jax.random.key_data(leaf)))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))


def _is_on_mesh(array: Any) -> bool:
    sharding = getattr(array, "sharding", None)
    return isinstance(sharding, NamedSharding) and not sharding.mesh.empty


def trace_off_mesh(fn: Callable[..., PyTree], *examples: PyTree) -> tuple[core.ClosedJaxpr, PyTree]:
    """`jax.make_jaxpr` with the results' shapes, for a program that can run on any devices."""
    with top_level() if in_mesh() else ExitStack():
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*examples)
        inputs = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
        return _retraced(traced) if any(_is_on_mesh(v.aval) for v in inputs) else traced, shapes


def _retraced(traced: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Trace it again with no mesh, since a mesh is part of the type of every array it reaches."""
    jaxpr = map_equations(traced.jaxpr, _without_sharding)
    program = core.ClosedJaxpr(jaxpr, [*map(unsharded, traced.consts)])
    return jax.make_jaxpr(core.jaxpr_as_fun(program))(*shapes_of(jaxpr.invars))


def _without_sharding(eqn: core.JaxprEqn) -> core.JaxprEqn:
    def cleared(param: Any) -> Any:
        if isinstance(param, core.ClosedJaxpr):
            return _retraced(param)
        return None if isinstance(param, NamedSharding) else param

    if eqn.primitive.name in ("reshard", "sharding_constraint"):
        return eqn.replace(primitive=jax.lax.copy_p, params={})
    return eqn.replace(params=jax.tree.map(cleared, eqn.params))


def auto_sharded(fn: Callable[P, T]) -> Callable[P, T]:
    """`fn` of pytrees, traced with a mesh's explicit axes made automatic."""

    @wraps(fn)
    def wrapper(*arguments: P.args, **keywords: P.kwargs) -> T:
        mesh = jax.sharding.get_abstract_mesh()
        if not mesh.explicit_axes or not is_traced(arguments, keywords):
            return fn(*arguments, **keywords)
        automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
        # Each crossing is made on both sides, since a cotangent crosses the other way.
        given = _on_current_mesh((arguments, keywords))
        with jax.sharding.use_abstract_mesh(automatic):
            positional, named = _on_current_mesh(given)
            result = _on_current_mesh(fn(*positional, **named))
        return _on_current_mesh(result)

    return wrapper


def _on_current_mesh(tree: T) -> T:
    """As `jax.sharding.auto_axes` does, but concrete leaves stay so, and `grad` needs no `jit`."""
    tracers, rest = eqx.partition(jax.tree.map(unsharded, tree), is_traced)
    return eqx.combine(_resharded(tracers), rest)


@jax.jit
def _resharded(tree: T) -> T:
    return jax.sharding.reshard(tree, PartitionSpec())
