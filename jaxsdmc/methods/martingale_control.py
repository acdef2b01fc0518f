"""A martingale control variate for payoffs on a path's maximum or minimum.

An extreme depends on every step, so no rotation concentrates it in a few directions. The control is
the gain of a hedge, `Σ h(state before step i) · g(shock i)` with `E g = 0`, which has mean 0 for
any `h`. Here `h` comes from the expected extreme of a Brownian motion, a proxy for the path's.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.claim import Claim, total
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed, normal_like
from jaxsdmc.core.method import Method, Plan, Wrapper
from jaxsdmc.core.pilot import PILOT, pilot_points
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import float_dtype, matmul, safe_sqrt
from jaxsdmc.numerics.normal import FAR, cdf, pdf
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.runtime.compiling import briefly_compiled
from jaxsdmc.tracing.equations import has_dtype
from jaxsdmc.tracing.interpreter import equations
from jaxsdmc.tracing.primitives import is_declared_smooth

_SIDES = {"reduce_max": 1, "reduce_min": -1}
_OVERSHOOT = 0.5826  # −ζ(1/2) / √(2π), of Broadie, Glasserman and Kou (1997)
_MIN_DATES = 24  # on fewer dates the control gains no more than it costs
_HEAD_STARTS = np.linspace(0.0, 2.0, 21)  # the candidates, in standard deviations of the path
_UNEXPLAINED = 0.03  # the largest share of the variance that a control may leave and be kept


@by_structure
def extremes(integrand: AbstractIntegrand) -> tuple[int, ...]:
    """The extremes of a long lognormal path that a payoff reads: 1 the maximum, −1 the minimum."""
    if not isinstance(integrand, Claim) or len(integrand.times) != integrand.dim:
        return ()
    if integrand.dim < _MIN_DATES or integrand.model.affine_normals(integrand.dim) is None:
        return ()
    path = eqx.filter_eval_shape(Claim.simulate, integrand, normal_like(integrand))
    if path.shocks is None or path.variances is None or path.values.ndim > 1:
        return ()
    program, *_ = eqx.filter_make_jaxpr(Claim.discounted_legs)(integrand, path)
    found = filter(_is_long_extreme, equations(program.jaxpr, skip=is_declared_smooth))
    return tuple(sorted({_SIDES[eqn.primitive.name] for eqn in found}))


def _is_long_extreme(eqn: Any) -> bool:
    """A minimum of integers is a date, such as that of a first passage, and does not count."""
    if eqn.primitive.name not in _SIDES:
        return False
    return eqn.invars[0].aval.size >= _MIN_DATES and has_dtype(eqn.invars[0], np.floating)


class MartingaleControl(Method):
    """Subtracts a control for each extreme and the final value, with least-squares coefficients."""

    inner: Method

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        points = pilot_points(integrand.dim).astype(float_dtype())
        values, gains = _pilot(integrand, points)
        values, gains = values - values.mean(), gains - gains.mean(axis=1, keepdims=True)
        values, gains = (xp.where(xp.isfinite(each), each, 0.0) for each in (values, gains))
        fits = matmul(xp.linalg.pinv(gains), values)
        residuals = ((values - (gains * fits[:, None]).sum(axis=-1)) ** 2).sum(axis=-1)
        best = residuals.argmin()
        amounts = fits[best] * (residuals[best] < _UNEXPLAINED * (values**2).sum())
        tuning = (best * _HEAD_STARTS[1], amounts)
        inner = self.inner.plan(LessMartingale(integrand, *tuning), key)
        return MartingaleControlPlan(inner, *tuning, extremes(integrand), pilot=PILOT)


class LessMartingale(Transformed):
    head_start: Float[Array, ""]
    amounts: Float[Array, " hedges"]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        assert isinstance(self.base, Claim)
        value, gains = _value_and_gains(self.base, z, self.head_start)
        return value - matmul(gains, self.amounts)


class MartingaleControlPlan(Wrapper):
    """`head_start` is the distance to a strike or a past extreme, in standard deviations."""

    head_start: Float[Array, ""]
    amounts: Float[Array, " hedges"]
    sides: tuple[int, ...] = eqx.field(static=True)

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        if extremes(integrand) != self.sides:  # the plan was carried to another product
            return integrand
        return LessMartingale(integrand, self.head_start, self.amounts)


@briefly_compiled
def _pilot(
    claim: Claim, points: Float[Array, "n dim"]
) -> tuple[Float[Array, " n"], Float[Array, "head_starts n hedges"]]:
    starts = _HEAD_STARTS.astype(points.dtype)
    on_points = jax.vmap(_value_and_gains, (None, 0, None))
    return jax.vmap(on_points, (None, None, 0), (None, 0))(claim, points, starts)


def _value_and_gains(
    claim: Claim, z: Float[Array, " dim"], head_start: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, " hedges"]]:
    path, median = claim.simulate(z), claim.simulate(jnp.zeros_like(z))
    gains = [_gains(path, median, side, head_start) for side in (0, *extremes(claim))]
    return path.weight * total(claim.discounted_legs(path)), jnp.stack(gains)


def _gains(path: Any, median: Any, side: int, head_start: Float[Array, ""]) -> Float[Array, ""]:
    """The gain of hedging the maximum (side 1), the minimum (−1) or the final value (0)."""
    z, deviations = path.shocks[:, 0], safe_sqrt(median.variances)
    first, second = deviations * z, median.variances * (z * z - 1) / 2
    third = deviations**3 * z * (z * z - 3) / 6
    values = _before(path.spot, path.values)
    variance = jnp.cumsum(median.variances[::-1])[::-1]  # to maturity, as is the drift
    drift = median.log_growth[-1] - _before(0.0, median.log_growth)
    if side == 0:
        return matmul(values * (first + second), jnp.exp(drift + variance / 2))

    # The extreme to come is about `side · |W| + shift` away in the log, for a normal W. Taylor's
    # series of its mean, in Hermite polynomials of the shock, gives the hedge.
    width, shift = jnp.sqrt(variance + 1e-12), drift / 2 - side * _OVERSHOOT * deviations
    heights = _before(0.0, side * path.log_growth)
    lag = jnp.maximum(_running_max(heights), head_start * width[0]) - heights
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


def _before(today: Array | float, later: Float[Array, " steps"]) -> Float[Array, " steps"]:
    return jnp.append(today, later[:-1])


def _running_max(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """`cummax`, within runs and then across them, which XLA runs faster."""
    run = math.isqrt(len(x))
    runs = jnp.pad(x, (0, -len(x) % run), mode="edge").reshape(-1, 1, run)
    within = jnp.where(np.tri(run, dtype=bool), runs, -np.inf).max(axis=-1)
    earlier = jnp.where(np.tri(len(runs), k=-1, dtype=bool), within[:, -1], -np.inf).max(axis=-1)
    return jnp.maximum(within, earlier[:, None]).reshape(-1)[: len(x)]
