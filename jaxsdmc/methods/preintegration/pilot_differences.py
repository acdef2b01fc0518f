"""Central differences on a pilot, which see the discontinuities that gradients miss."""

from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.directions import Found
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Plan
from jaxsdmc.core.pilot import PILOT, pilot_points
from jaxsdmc.methods.preintegration.parts import has_few_parts, roughest_amount
from jaxsdmc.methods.preintegration.piecewise import is_piecewise
from jaxsdmc.methods.preintegration.tilt import NUDGE, allowed_normals, steered
from jaxsdmc.methods.rotated import RotatedPlan
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import float_dtype, matmul
from jaxsdmc.numerics.linalg import orthonormal, principal_directions, unit
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import remembered
from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.tracing.smoothness import Form

_MOST_AXES = 48  # each costs two evaluations at every pilot point


class PilotDifferences(NamedTuple):
    """What a claim's changes over one standard deviation either way on each axis show.

    An axis is one normal or, on a long path, one factor's normals over a run of steps.

    Attributes:
        direction: The mean size of the change on each axis, steered so that every price rises.
        sampler: Sobol points along the principal components across it, and last along itself.
        evaluations: How many the differences took.
    """

    direction: Float[Array, " dim"]
    sampler: Plan
    evaluations: int


@remembered
def pilot_differences(claim: Claim) -> PilotDifferences:
    axes, points = _axes(claim), pilot_points(claim.dim)
    changes, rises = _differences(claim, *(each.astype(float_dtype()) for each in (points, axes)))
    changes = xp.where(xp.isfinite(changes), changes, 0.0)

    allowed = matmul(axes, allowed_normals(claim)) > 0
    sizes = unit(abs(changes).mean(axis=0) * allowed)
    wanted = unit(xp.maximum(sizes, NUDGE * sizes.max() + 1e-12) * allowed)
    along = steered(wanted, unit(rises.T * allowed), wanted[None])
    ranked = principal_directions(changes - matmul(changes, along)[:, None] * along, len(axes))
    rows = matmul(orthonormal(xp.concatenate([along[None], ranked[:-1]])), axes)
    sampler = RotatedPlan(SobolPlan(), Found(xp.concatenate([rows[1:], rows[:1]])), "Differences")
    return PilotDifferences(rows[0], sampler, 2 * PILOT * len(axes))


def needs_differences(integrand: AbstractIntegrand) -> TypeGuard[Claim]:
    """Whether it has a piecewise form, with more boundaries than a few legs' conditions show.

    The gradients of those conditions, which also serve for a rare payoff, then miss the others.
    """
    if not (isinstance(integrand, Claim) and is_piecewise(integrand)):
        return False
    return roughest_amount(integrand) > Form.SMOOTH or not has_few_parts(integrand)


def _axes(claim: Claim) -> Float[np.ndarray, "axes dim"]:
    """Orthonormal rows. Models lay their normals out step by step."""
    factors = max(claim.dim // len(claim.times), 1)
    step, factor = np.divmod(np.arange(claim.dim), factors)
    runs = max(_MOST_AXES // factors, 1)
    labels = 2 * (step * runs // (step[-1] + 1) * factors + factor) + allowed_normals(claim)
    return unit(1.0 * (np.unique(labels)[:, None] == labels))


@compiled
def _differences(
    claim: Claim, points: Float[Array, "points dim"], axes: Float[Array, "axes dim"]
) -> tuple[Float[Array, "points axes"], Float[Array, "axes entries"]]:
    """The claim's differences at each point, and the log path's at the origin."""
    both = jnp.concatenate([points, jnp.zeros_like(points[:1])])

    def moved(shift: Float[Array, " dim"]) -> tuple[Array, Array]:
        return jax.vmap(claim)(both + shift)[:-1], jax.vmap(claim.path)(both + shift)[-1]

    values, paths = lax.map(moved, jnp.concatenate([axes, -axes]))
    (up, down), (high, low) = jnp.split(values, 2), jnp.split(paths, 2)
    return (up - down).T, jnp.nan_to_num(jnp.log(high / low)).reshape(len(axes), -1)
