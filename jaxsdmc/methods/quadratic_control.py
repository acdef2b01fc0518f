"""Sobol points with a quadratic control variate along each axis."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.directions import Directions, DirectionsLike, as_directions
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import Method, Plan, Wrapper
from jaxsdmc.core.pilot import PILOT, few_pilot_points, on_pilot, pilot_points
from jaxsdmc.core.trees import changed
from jaxsdmc.directions.active_subspace import ActiveSubspace
from jaxsdmc.methods.rotated import RotatedPlan
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.methods.variance_scaling import variance_scaling
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import certainly, matmul
from jaxsdmc.numerics.types import Array

_EXPLAINED = 0.9  # the share of the gradients' mean square that the fit must explain
_REFITTED = 8  # axes: on Heston calls, four gave the error of all 128


class DetrendedSobol(Method):
    """`Sobol(directions)`, with a quadratic control variate along each direction.

    On a smooth integrand most of Sobol's error comes from the outermost point on each axis, where
    the function grows without bound. The control `a w + b (w² − 1) / 2` in each coordinate `w` has
    mean 0 and removes that growth. It is fitted to the pilot's gradients, and dropped if it fits
    them badly. The residual is importance sampled, with a larger variance on the first three axes.

    Where the fit is good the integrand hides no rare event, so if its samples are `expensive` the
    first round is half as long.
    """

    directions: Directions
    expensive: bool = eqx.field(static=True)

    def __init__(
        self, directions: DirectionsLike = ActiveSubspace(), expensive: bool = False
    ) -> None:
        self.directions, self.expensive = as_directions(directions), expensive

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        found = self.directions.search(integrand, key)
        rotated = RotatedPlan(SobolPlan(), found, self.directions.name)
        points = pilot_points(integrand.dim)
        values, gradients = on_pilot(integrand)
        along = rotated.directions.T
        trend = _fit(matmul(points, along), matmul(gradients, along))
        pilot = 0 if isinstance(self.directions, ActiveSubspace) else PILOT  # or else it was shared
        short = self.expensive and certainly(trend.any())
        scaled = variance_scaling(values)
        inner = QuadraticControlPlan(scaled, trend, short, self.expensive, pilot=pilot)
        return changed(rotated, inner=inner)


def _fit(w: Float[Array, "n count"], slopes: Float[Array, "n count"]) -> Float[Array, "2 count"]:
    """Least squares for `∂f/∂w ≈ a + b w` in each coordinate `w`. All 0 if the fit is poor."""
    linear, quadratic = slopes.mean(axis=0), (w * slopes).sum(axis=0) / (w * w).sum(axis=0)
    fits = ((linear + quadratic * w) ** 2).sum() >= _EXPLAINED * (slopes**2).sum()
    return xp.stack([linear, quadratic]) * fits


class QuadraticResidual(Transformed):
    trend: Float[Array, "2 count"]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        linear, quadratic = self.trend
        w = z[: len(linear)]
        return self.base(z) - matmul(w, linear) - matmul(w * w - 1, quadratic / 2)


class QuadraticControlPlan(Wrapper):
    trend: Float[Array, "2 count"]
    short: bool = eqx.field(static=True, default=False)
    expensive: bool = eqx.field(static=True, default=False)

    name = "DetrendedSobol"

    @property
    def first_round(self) -> int:
        return self.inner.first_round // (2 if self.short else 1)

    @property
    def _shortest_round(self) -> int:
        return self.inner.first_round // (2 if self.expensive else 1)

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return QuadraticResidual(integrand, self.trend)

    def retuned(self, integrand: AbstractIntegrand) -> Plan:
        """The leading axes alone, in forward mode, so that products share the path's derivative."""
        count = min(_REFITTED, self.trend.shape[1])
        points = jnp.asarray(few_pilot_points(integrand.dim))
        derivative = jax.jacfwd(lambda w, rest: integrand(jnp.append(w, rest)))
        slopes = jax.vmap(derivative)(points[:, :count], points[:, count:])
        trend = _fit(points[:, :count], jnp.where(jnp.isfinite(slopes), slopes, 0.0))
        inner = self.inner.retuned(QuadraticResidual(integrand, trend))
        return QuadraticControlPlan(inner, trend, pilot=self.pilot)
