"""A pilot run that drops unreliable controls, whitens the rest and regresses the payoff on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.methods.controls.automatic import automatic_controls
from jaxsdmc.methods.controls.control import Controls
from jaxsdmc.methods.controls.given import FixedControl, Requested
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import certainly, float_dtype, matmul
from jaxsdmc.numerics.random import Seed, fold, normals, seed_of
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.tracing.hoisting import hoisted

_BLOCKS, _BLOCK = 16, 256
_POINTS = _BLOCKS * _BLOCK
_STREAM = 3  # of the planning key, apart from those of the methods around and inside
_OFF_MEAN = 6.0  # standard errors between the pilot's mean and the stated one
_FEW, _MANY = 8, 100  # effective sample sizes, n / kurtosis: to fit a control; to test its mean


class Screened(NamedTuple):
    """Controls, with what a pilot of independent samples showed.

    Attributes:
        controls: The user's first, then the automatic ones.
        whitening: Columns that combine them into uncorrelated controls of variance 1. Those that
            are collinear or not to be trusted leave columns of zeros.
        slopes: The payoff's regression on those combinations.
        scale: The payoff's largest size.
        evaluations: What all this cost.
    """

    controls: Controls
    whitening: Float[Array, "n n"]
    slopes: Float[Array, "n *shape"]
    scale: Float[Array, ""]
    evaluations: int


def screened(requested: Requested, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Screened:
    found, spent = automatic_controls(integrand, key) if requested.automatic else ([], 0)
    controls = Controls((*(each.bound(integrand) for each in requested.stated), *found))
    prepared = controls.prepare(integrand)
    payoffs, values, means = _pilot(prepared, integrand, fold(seed_of(key), _STREAM))
    own = sum(part.mean.size for part in prepared.parts if isinstance(part, FixedControl))
    with np.errstate(all="ignore"):
        standard, scales = _standardised(values, means, own)
    whitening = whitener(standard)
    payoffs = xp.where(xp.isfinite(payoffs), payoffs, 0.0)
    slopes = regression(matmul(standard, whitening), payoffs - payoffs.mean(axis=0))
    whitening = scales[:, None] * whitening
    return Screened(controls, whitening, slopes, abs(payoffs).max(), spent + _POINTS)


def whitener(columns: Float[Array, "points n"]) -> Float[Array, "n n"]:
    """The matrix that makes columns of about unit size orthonormal, or 0 where they depend."""
    _, sizes, axes = xp.linalg.svd(columns / len(columns) ** 0.5, full_matrices=False)
    independent = sizes > 4 * np.finfo(float_dtype()).eps ** 0.5 * sizes.max()
    return axes.T * independent / xp.where(independent, sizes, 1.0)


def regression(
    columns: Float[Array, "points n"], targets: Float[Array, "points *shape"]
) -> Float[Array, "n *shape"]:
    """The minimum-norm least-squares solution."""
    inverse = whitener(columns)
    projected = matmul(matmul(columns, inverse).T, targets.reshape(len(targets), -1)) / len(targets)
    return matmul(inverse, projected).reshape(-1, *targets.shape[1:])


def _standardised(
    values: Float[Array, "points n"], means: Float[Array, " n"], own: int
) -> tuple[Float[Array, "points n"], Float[Array, " n"]]:
    """Each control at mean 0 and variance 1, and the factor for that: 0 if it cannot be trusted."""
    observed = values.mean(axis=0)
    largest = abs(values - observed).max(axis=0)
    deviations = largest * ((values - observed) / largest).std(axis=0)
    standard = (values - observed) / deviations
    effective = _POINTS / (standard**4).mean(axis=0)
    # A constant control varies by rounding only, and that error does not have mean 0.
    varies = deviations > 4 * np.finfo(float_dtype()).eps ** 0.5 * abs(observed)
    off_mean = abs(observed - means) > _OFF_MEAN * deviations / _POINTS**0.5
    is_own = np.arange(len(means)) < own
    misstated = is_own & varies & off_mean & (effective > _MANY)
    if certainly(misstated.any()):
        i = misstated.argmax()
        raise ValueError(
            f"the mean of control {i} is given as {means[i]:g}, but a pilot finds "
            f"{observed[i]:g} ± {deviations[i] / _POINTS**0.5:.1g}"
        )
    trusted = varies & xp.isfinite(means) & ~off_mean & (is_own | (effective > _FEW))
    return xp.where(trusted, standard, 0.0), xp.where(trusted, 1 / deviations, 0.0)


@compiled
def _pilot(controls: Controls, integrand: AbstractIntegrand, seed: Seed) -> tuple[Array, ...]:
    """The payoff and the controls at independent points, and the controls' means."""

    def observe(counters: Array) -> tuple[Array, Array]:
        z = normals(seed, counters, integrand.dim)
        return jax.vmap(lambda z: (integrand(z), controls.values(integrand, z)))(z)

    counters = jnp.arange(_POINTS, dtype=np.uint32).reshape(_BLOCKS, _BLOCK)
    observed = lax.map(hoisted(observe, counters[0]), counters)
    return *(each.reshape(_POINTS, *each.shape[2:]) for each in observed), controls.means(integrand)
