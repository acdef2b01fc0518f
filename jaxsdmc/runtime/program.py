"""A traced function as a pytree, which can be compared and used as a cache key."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.tracers import on_host
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.meshes import trace_off_mesh
from jaxsdmc.tracing.identity import Identity, Keyed
from jaxsdmc.tracing.ranges import Range, leaf_ranges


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
        """What determines its values, apart from `constants` and callbacks. Saved files hold it."""
        return (self.code.key.text, self.results, *self.code.key.arrays)

    def __call__(self, *arguments: PyTree) -> Any:
        results = jax.core.eval_jaxpr(self.code.value, self.constants, *jax.tree.leaves(arguments))
        arrays = [each if eqx.is_array(each) else jax.numpy.asarray(each) for each in results]
        return jax.tree.unflatten(self.results, arrays)


@leaf_ranges.register
def _ranges_of_constants(program: Program) -> list[Range]:
    return [a for a, b in zip(program.signs, program.constants, strict=True) if eqx.is_array(b)]
