"""Sobol points whose first axes reach further out, with weights that fade there."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import Wrapper
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import float_dtype, matmul
from jaxsdmc.numerics.types import Array

_AXES = 3
_SPREAD = 1.12


class VarianceScaled(Transformed):
    """Importance sampling of the value less its centre, from a wider normal law.

    A payoff grows without bound, so the outermost point on an axis holds most of Sobol's error. The
    weight outruns that growth. It adds 2% an axis to the variance that Sobol points cannot remove.
    """

    centre: Float[Array, ""]
    spread: Float[Array, ""]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        axes = min(_AXES, self.dim)
        weight = self.spread**axes * jnp.exp((1 - self.spread**2) / 2 * matmul(z[:axes], z[:axes]))
        value = self.base(z * jnp.where(np.arange(self.dim) < axes, self.spread, 1.0))
        return value + (weight - 1) * (value - self.centre)


class VarianceScalingPlan(Wrapper):
    centre: Float[Array, ""]
    spread: Float[Array, ""]

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return VarianceScaled(integrand, self.centre, self.spread)

    @property
    def name(self) -> str:
        return f"VarianceScaled{self.inner.name}"


def variance_scaling(values: Float[Array, " n"]) -> VarianceScalingPlan:
    """The plan for a function with these values on the pilot. A constant one is left exact."""
    centre = values.mean()
    varies = abs(values - centre).max() > np.finfo(float_dtype()).eps ** 0.75 * abs(centre)
    return VarianceScalingPlan(SobolPlan(), xp.asarray(centre), xp.where(varies, _SPREAD, 1.0))
