"""Variance scaling: importance sampling with a larger variance on the first few axes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import Plan, Wrapper
from jaxsdmc.core.pilot import few_pilot_points
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import float_dtype, matmul
from jaxsdmc.numerics.types import Array

_AXES = 3
_SCALE = 1.12


class VarianceScaled(Transformed):
    """`c + weight · (f − c)`, with the first axes drawn from `N(0, scale²)` and `c = centre`.

    A payoff grows without bound, so the outermost point on an axis causes most of Sobol's error.
    The likelihood ratio decays faster than the payoff grows. Each scaled axis adds 2% to the part
    of the variance that Sobol points cannot remove.
    """

    centre: Float[Array, ""]
    scale: Float[Array, ""]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        axes = min(_AXES, self.dim)
        weight = self.scale**axes * jnp.exp((1 - self.scale**2) / 2 * matmul(z[:axes], z[:axes]))
        value = self.base(z * jnp.where(np.arange(self.dim) < axes, self.scale, 1.0))
        return value + (weight - 1) * (value - self.centre)


class VarianceScalingPlan(Wrapper):
    centre: Float[Array, ""]
    scale: Float[Array, ""]

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return VarianceScaled(integrand, self.centre, self.scale)

    def retuned(self, integrand: AbstractIntegrand) -> Plan:
        values = jax.vmap(integrand)(jnp.asarray(few_pilot_points(integrand.dim)))
        centre = jnp.where(jnp.isfinite(values), values, 0.0).mean()
        return eqx.tree_at(lambda plan: plan.centre, self, centre)

    @property
    def name(self) -> str:
        return f"VarianceScaled{self.inner.name}"


def variance_scaling(values: Float[Array, " n"]) -> VarianceScalingPlan:
    """The plan for a function with these pilot values. A constant function is not scaled."""
    centre = values.mean()
    varies = abs(values - centre).max() > np.finfo(float_dtype()).eps ** 0.75 * abs(centre)
    return VarianceScalingPlan(SobolPlan(), xp.asarray(centre), xp.where(varies, _SCALE, 1.0))
