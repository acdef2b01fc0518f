"""Annotations with which code declares its own smoothness to the analysis in `tracing`."""

from contextlib import AbstractContextManager

import jax
from jaxtyping import PyTree

SMOOTH_SCOPE, CONTINUOUS_SCOPE = "jaxsdmc_smooth", "jaxsdmc_continuous"


def smooth() -> AbstractContextManager[None]:
    """Vouch that the code in this `with` block is smooth, whatever branches it takes inside.

    A special function that is pieced together with `where` looks as if it jumped, as does a
    quotient whose divisor is not known to stay off 0, and its derivative would be refused.
    """
    return jax.named_scope(SMOOTH_SCOPE)


def continuous() -> AbstractContextManager[None]:
    """Vouch that the code in this `with` block may kink, but does not jump."""
    return jax.named_scope(CONTINUOUS_SCOPE)


@jax.jit
def as_rough_as(value: PyTree, witness: PyTree) -> PyTree:
    """`value`, said to have all the kinks and jumps of `witness`, which is never computed."""
    return value
