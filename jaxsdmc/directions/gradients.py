"""Gradients as directions, with sound fall-backs for where they vanish."""

import numpy as np
from jaxtyping import Float

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.pilot import PILOT, pilot_points, smooth_part, values_and_gradients
from jaxsdmc.numerics.arrays import matmul, namespace, otherwise
from jaxsdmc.numerics.linalg import principal_directions, unit
from jaxsdmc.numerics.types import Array

_VANISHING = 1e-5  # of the size of a typical gradient
_ONE_SIDED = 0.3  # the least share of their size that gradients must have in common


def slopes_from_values(
    values: Float[Array, " n"], points: Float[Array, "n dim"]
) -> Float[Array, "n dim"]:
    """Stein's stand-ins for the gradients of a function that only jumps: they have the same mean.

    For a function that is the same at every point, all normals count alike.
    """
    xp = namespace(values)
    slope = matmul(values - values.mean(), points)
    return xp.broadcast_to(xp.where((slope != 0).any(), slope, 1.0), points.shape)


def steepest(integrand: AbstractIntegrand, point: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """The unit gradient of the smooth part at `point`, or where that vanishes, around it."""
    xp = namespace(point)
    offsets = pilot_points(integrand.dim) * (np.arange(PILOT) > 0)[:, None]
    values, gradients = values_and_gradients(smooth_part, integrand, xp.asarray(point + offsets))
    xp = namespace(gradients)
    typical = xp.abs(gradients).max(axis=1).mean()

    def around() -> Float[Array, " dim"]:
        slopes = xp.where(typical > 0, gradients, slopes_from_values(values, offsets))
        mean = slopes.mean(axis=0)
        # A symmetric payoff's gradients cancel, but still lie along a line.
        agree = xp.abs(mean).sum() > _ONE_SIDED * xp.abs(slopes).sum(axis=1).mean()
        return otherwise(agree, mean, lambda: principal_directions(slopes, 1)[0])

    return unit(otherwise(xp.abs(gradients[0]).max() > _VANISHING * typical, gradients[0], around))
