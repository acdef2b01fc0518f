"""Sobol points on a smooth integrand less a parabola along each axis."""

import equinox as eqx
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.directions import Directions, DirectionsLike, as_directions
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import Method, Plan, Wrapper
from jaxsdmc.core.pilot import PILOT, on_pilot, pilot_points
from jaxsdmc.directions.active_subspace import ActiveSubspace
from jaxsdmc.methods.rotated import RotatedPlan
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.methods.variance_scaling import variance_scaling
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.types import Array

_EXPLAINED = 0.9  # the share of a slope's mean square that a straight line must account for


class DetrendedSobol(Method):
    """`Sobol(directions)`, with a quadratic control variate along each direction.

    On a smooth integrand most of Sobol's error comes from the outermost point on each axis, where
    the function grows without bound. The control has mean 0 and takes that growth away. It is
    fitted to the pilot's gradients, and left out along directions where it fits badly. What remains
    is damped by widening the first few axes.
    """

    directions: Directions

    def __init__(self, directions: DirectionsLike = ActiveSubspace()) -> None:
        self.directions = as_directions(directions)

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        rotated = RotatedPlan(
            SobolPlan(), self.directions.search(integrand, key), self.directions.name
        )
        points = pilot_points(integrand.dim)
        values, gradients = on_pilot(integrand)
        along = rotated.directions.T
        trend = _fit(matmul(points, along), matmul(gradients, along))
        pilot = 0 if isinstance(self.directions, ActiveSubspace) else PILOT  # or else it was shared
        inner = QuadraticControlPlan(variance_scaling(values), trend, pilot)
        return eqx.tree_at(lambda plan: plan.inner, rotated, inner)


def _fit(w: Float[Array, "n count"], slopes: Float[Array, "n count"]) -> Float[Array, "2 count"]:
    """The least-squares line through each direction's slope, against its own coordinate."""
    level, bend = slopes.mean(axis=0), (w * slopes).sum(axis=0) / (w * w).sum(axis=0)
    fits = ((level + bend * w) ** 2).sum() >= _EXPLAINED * (slopes**2).sum()
    return xp.stack([level, bend]) * fits


class LessQuadratic(Transformed):
    trend: Float[Array, "2 count"]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        level, bend = self.trend
        w = z[: len(level)]
        return self.base(z) - matmul(w, level) - matmul(w * w - 1, bend / 2)


class QuadraticControlPlan(Wrapper):
    trend: Float[Array, "2 count"]
    pilot: int = eqx.field(static=True)

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return LessQuadratic(integrand, self.trend)

    @property
    def name(self) -> str:
        return "DetrendedSobol"

    @property
    def evaluations(self) -> int:
        return self.pilot
