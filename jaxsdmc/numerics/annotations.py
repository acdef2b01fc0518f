"""Annotations with which code declares its own smoothness to the analysis in `tracing`."""

from contextlib import AbstractContextManager

import jax
from jaxtyping import PyTree

SMOOTH_SCOPE, CONTINUOUS_SCOPE = "jaxsdmc_smooth", "jaxsdmc_continuous"


def smooth() -> AbstractContextManager[None]:
    """Declare that the code in this `with` block is smooth, whatever branches it takes inside.

    A special function that is pieced together with `where` looks discontinuous, as does a
    quotient whose divisor is not known to stay off 0, and its derivative would be refused.
    """
    return jax.named_scope(SMOOTH_SCOPE)


def continuous() -> AbstractContextManager[None]:
    """Declare that the code in this `with` block is continuous, though it may have kinks."""
    return jax.named_scope(CONTINUOUS_SCOPE)


@jax.jit
def as_rough_as(value: PyTree, witness: PyTree) -> PyTree:
    """`value`, declared to have the kinks and discontinuities of `witness`, which is never run."""
    return value
