"""What the models with a user's own coefficient functions share."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsdmc.core.checks import as_arrays
from jaxsdmc.models.stepped import Scalar, SteppedModel
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.program import Program
from jaxsdmc.tracing.interpolation import with_fast_interpolation


class ClockedModel(SteppedModel):
    """A model whose coefficient functions depend on time.

    Attributes:
        elapsed: What `later` has added to their time argument, if anything.
    """

    elapsed: Scalar | None = eqx.field(default=None, kw_only=True)

    def later(self, elapsed: Scalar) -> Self:
        total = elapsed if self.elapsed is None else self.elapsed + elapsed
        moved = super().later(elapsed)
        return eqx.tree_at(lambda model: model.elapsed, moved, total, is_leaf=lambda x: x is None)

    def _read(self, coefficient: Callable[..., Any], t: Scalar, *rest: PyTree) -> Array:
        t = t if self.elapsed is None else t + self.elapsed
        coefficient, rest = _indexable((coefficient, rest))
        t = jnp.asarray(t, float_dtype())
        return with_fast_interpolation(lambda: jnp.asarray(coefficient(t, *rest), float_dtype()))


def _indexable(tree: PyTree) -> PyTree:
    """The tree with JAX's arrays in place of NumPy's, which a traced position cannot index."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, tree)


class Traced(eqx.Module):
    """A plain function, with the arrays that it closes over as leaves."""

    program: Program

    def __call__(self, *arguments: PyTree) -> Array:
        arrays = jax.tree.leaves(eqx.filter(arguments, eqx.is_array))
        return self.program(jax.tree.map(jnp.asarray, arrays))


def coefficient(
    name: str, fn: Callable[..., Any], usage: str, *examples: PyTree
) -> tuple[Callable[..., Any], tuple[int, ...]]:
    """`fn` as a pytree, and the shape that it returns. A pytree is kept as it is."""
    if not callable(fn):
        raise ValueError(f"{name} must be a function {usage}, but is {fn!r}")
    arrays, rest = eqx.partition(examples, eqx.is_array)
    try:
        program = Program.trace(lambda arrays: _indexable(fn)(*eqx.combine(arrays, rest)), arrays)
    except TypeError as error:
        raise ValueError(
            f"{name} must be a function {usage} written in jax.numpy, but calling it gave: {error}"
        ) from error
    return Traced(program) if jax.tree_util.all_leaves([fn]) else as_arrays(fn), program.shape
