"""The hedge of a lognormal path's maximum or minimum, from a Brownian motion's expected extreme."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.path import Path
from jaxsdmc.core.pilot import pilot_points
from jaxsdmc.methods.controls.hedge import Hedge, Underlying, before, running_max
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import float_dtype, matmul, safe_sqrt
from jaxsdmc.numerics.normal import FAR, cdf, pdf
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled

_OVERSHOOT = 0.5826  # −ζ(1/2) / √(2π), of Broadie, Glasserman and Kou (1997)
_HEAD_STARTS = np.linspace(0.0, 2.0, 21)  # the candidates, in standard deviations of the path
_UNEXPLAINED = 0.03  # the largest share of the variance that a control may leave and be kept


class ExtremeHedge(Hedge):
    """So much of a hedge for the final value and for each extreme.

    `head_start` is the distance to a strike or a past extreme, in standard deviations.
    """

    head_start: Float[Array, ""]
    amounts: Float[Array, " hedges"]
    sides: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def fit(cls, integrand: AbstractIntegrand, underlying: Underlying) -> "ExtremeHedge":
        """By least squares on the pilot's values, at each head start."""
        points = pilot_points(integrand.dim).astype(float_dtype())
        values, gains = _pilot(integrand, underlying, points)
        values, gains = values - values.mean(), gains - gains.mean(axis=1, keepdims=True)
        values, gains = (xp.where(xp.isfinite(each), each, 0.0) for each in (values, gains))
        fits = matmul(xp.linalg.pinv(gains), values)
        residuals = ((values - (gains * fits[:, None]).sum(axis=-1)) ** 2).sum(axis=-1)
        best = residuals.argmin()
        amounts = fits[best] * (residuals[best] < _UNEXPLAINED * (values**2).sum())
        return cls(best * _HEAD_STARTS[1], amounts, underlying.sides)

    def suits(self, underlying: Underlying) -> bool:
        return underlying.is_lognormal and underlying.sides == self.sides

    def gain(self, underlying: Underlying, path: Path, z: Float[Array, " dim"]) -> Float[Array, ""]:
        return matmul(_all_gains(underlying, path, self.head_start), self.amounts)


@compiled
def _pilot(
    integrand: AbstractIntegrand, underlying: Underlying, points: Float[Array, "n dim"]
) -> tuple[Float[Array, " n"], Float[Array, "head_starts n hedges"]]:
    def value_and_gains(z: Array, head_start: Array) -> tuple[Array, Array]:
        value, path = underlying.value_and_path(integrand, z)
        return value, _all_gains(underlying, path, head_start)

    on_points = jax.vmap(value_and_gains, (0, None))
    return jax.vmap(on_points, (None, 0), (None, 0))(points, _HEAD_STARTS.astype(points.dtype))


def _all_gains(
    underlying: Underlying, path: Path, head_start: Float[Array, ""]
) -> Float[Array, " hedges"]:
    median = underlying.simulate(jnp.zeros(len(underlying.times)))
    return jnp.stack([_gains(path, median, side, head_start) for side in (0, *underlying.sides)])


def _gains(path: Any, median: Any, side: int, head_start: Float[Array, ""]) -> Float[Array, ""]:
    """The gain of hedging the maximum (side 1), the minimum (−1) or the final value (0)."""
    z, deviations = path.shocks[:, 0], safe_sqrt(median.variances)
    first, second = deviations * z, median.variances * (z * z - 1) / 2
    third = deviations**3 * z * (z * z - 3) / 6
    values = before(path.spot, path.values)
    variance = jnp.cumsum(median.variances[::-1])[::-1]  # to maturity, as is the drift
    drift = median.log_growth[-1] - before(0.0, median.log_growth)
    if side == 0:
        return matmul(values * (first + second), jnp.exp(drift + variance / 2))

    # The extreme to come is about `side · |W| + shift` away in the log, for a normal W. Taylor's
    # series of its mean, in Hermite polynomials of the shock, gives the hedge.
    width, shift = jnp.sqrt(variance + 1e-12), drift / 2 - side * _OVERSHOOT * deviations
    heights = before(0.0, side * path.log_growth)
    lag = jnp.maximum(running_max(heights), head_start * width[0]) - heights
    reach = side * width - (lag - side * shift) / width
    curvature = pdf(reach) / width * (side * (second + 2 * third) - reach / width * third)
    series = cdf(reach) * (first + second) + curvature
    # A step that sets a new extreme departs from the series by a quadratic in its overshoot.
    record = _excess(side * z, lag / (deviations + 1e-12))
    kink = side * median.variances / (width * np.sqrt(2 * np.pi)) * record
    return matmul(values * (series + kink), 2 * jnp.exp(variance / 2 + shift))


def _excess(z: Float[Array, " n"], level: Float[Array, " n"]) -> Float[Array, " n"]:
    """A quadratic in `(z − level)⁺`, less its mean over a standard normal `z`."""
    level = jnp.minimum(level, FAR)
    excess, beyond = jnp.maximum(z - level, 0.0), cdf(-level)
    mean = pdf(level) - level * beyond
    return _OVERSHOOT * (excess - mean) - (excess**2 - (beyond - level * mean)) / 2
