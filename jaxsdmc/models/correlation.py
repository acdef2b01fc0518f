"""Correlation between assets, given as one number or as a matrix."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.checks import Domain, Requirement
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.derivatives import spoil_past
from jaxsdmc.numerics.linalg import cholesky
from jaxsdmc.numerics.types import Array

_SLACK = 1e-6  # a matrix that was rounded to 32 bits, or estimated from data, is still accepted

CORRELATIONS = Domain("between -1 and 1", -1 - _SLACK, 1 + _SLACK, is_correlation=True)


def correlation_matrix(
    correlation: Float[Array, "..."], assets: int
) -> Float[Array, "assets assets"]:
    """The full matrix. An entry and its mirror count half each, and the diagonal not at all."""
    return xp.where(np.eye(assets, dtype=bool), 1.0, (correlation + correlation.T) / 2)


@partial(jax.jit, inline=True)
def guarded(matrix: Float[Array, "assets assets"]) -> Float[Array, "assets assets"]:
    """The matrix, with a derivative of NaN where it is singular.

    A change there adds a new source of noise, which a pathwise derivative cannot see.
    """
    singular = (cholesky(stop_gradient(matrix)).diagonal() == 0).any()
    return matrix * spoil_past(0, matrix, singular)


def correlation_requirements(
    correlation: Float[Array, "..."], assets: int
) -> Iterator[Requirement]:
    correlation = stop_gradient(correlation)
    if correlation.ndim:
        skew = xp.abs(correlation - correlation.T).max()
        yield Requirement(
            skew <= _SLACK,
            lambda: f"correlation must be symmetric, but differs from its mirror by {skew:g}",
        )
        yield Requirement(
            xp.abs(xp.diagonal(correlation) - 1).max() <= _SLACK,
            lambda: f"correlation must have 1 on its diagonal, but has {np.diagonal(correlation)}",
        )
        lowest = xp.linalg.eigvalsh(correlation)[0]
    else:
        lowest = 1 + (assets - 1) * correlation
    yield Requirement(
        lowest >= -_SLACK * assets**0.5,
        lambda: (
            f"correlation must be positive semidefinite, but its lowest eigenvalue is {lowest:g}"
        ),
    )
