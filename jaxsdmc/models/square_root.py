"""The square-root process `dv = kappa (theta − v) dt + vol √v dW`, which CIR and Heston share.

The default step is quadratic in `max(offset + z, 0)`, with the exact conditional mean and variance.
Far from 0 that is the quadratic branch of Andersen's QE scheme (2008). Near 0, where QE switches to
an exponential distribution, the offset here turns negative, which puts an atom at 0. With no switch
the step is continuous in every parameter, so pathwise derivatives are unbiased.
"""

import math
from contextlib import nullcontext
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.checks import Requirement
from jaxsdmc.models.decay import decayed_time
from jaxsdmc.models.schemes.scheme import Scheme
from jaxsdmc.models.stepped import TINY, Scalar
from jaxsdmc.numerics.annotations import continuous, smooth
from jaxsdmc.numerics.arrays import float_dtype, safe_sqrt
from jaxsdmc.numerics.elementary import fixed_polynomial, log
from jaxsdmc.numerics.normal import cdf, pdf
from jaxsdmc.numerics.preaccumulation import preaccumulated
from jaxsdmc.numerics.types import Array

_WIDEST = 300.0  # standard deviation over mean; past it the mean alone is matched
_DEGREE = 16


class Reversion(NamedTuple):
    """Over a step, the mean of `v` moves to `decay · v + inflow`."""

    decay: Float[Array, "*steps"]
    inflow: Float[Array, "*steps"]
    span: Float[Array, "*steps"]  # the integral of the decay

    @classmethod
    def over(cls, lengths: Float[Array, " steps"], kappa: Scalar, theta: Scalar) -> "Reversion":
        span = decayed_time(kappa, lengths)
        return cls(jnp.exp(-kappa * lengths), kappa * theta * span, span)

    def noise(self, vol: Scalar) -> Float[Array, "*steps"]:
        """The standard deviation of each step, over the root of `decay · v + inflow / 2`."""
        return vol * jnp.sqrt(self.span)

    def step(self, v: Scalar, noise: Scalar, z: Scalar) -> Scalar:
        """The next value, given `v` and a standard normal."""
        mean, spread = self._moments(v, noise)
        return mean * _draw(spread, z)

    def tilted_step(
        self, v: Scalar, noise: Scalar, z: Scalar, slope: Scalar
    ) -> tuple[Scalar, Scalar]:
        """The next value, and `slope` times it, less what gives its exponential a mean of 1."""
        mean, spread = self._moments(v, noise)
        share, log_tilt = _draw_and_log_tilt(spread, z, slope * mean)
        return mean * share, log_tilt

    def _moments(self, v: Scalar, noise: Scalar) -> tuple[Scalar, Scalar]:
        """The next value's mean, and its standard deviation over that."""
        kept = self.decay * v
        mean = kept + self.inflow
        deviation = noise * jnp.sqrt(kept + self.inflow / 2 + TINY)
        with smooth():  # the mean is never negative
            return mean, deviation / (mean + TINY**0.75)


@preaccumulated
def _draw(spread: Scalar, z: Scalar) -> Scalar:
    return ClippedSquare.matching(spread).draw(z)


@preaccumulated
def _draw_and_log_tilt(spread: Scalar, z: Scalar, slope: Scalar) -> tuple[Scalar, Scalar]:
    distribution = ClippedSquare.matching(spread)
    return distribution.draw(z), distribution.log_tilt(slope, z)


class ClippedSquare(NamedTuple):
    """The distribution of `scale · y · (y + linear)`, where `y = max(offset + z, 0)`."""

    scale: Scalar
    offset: Scalar
    linear: Scalar
    atom: Scalar  # the probability of 0

    @classmethod
    def matching(cls, spread: Scalar) -> "ClippedSquare":
        """The one with a mean of exactly 1, and this standard deviation to within 0.1%."""
        spread = jnp.clip(spread, np.finfo(float_dtype()).eps, _WIDEST)
        with smooth():
            t = jnp.sqrt(log(1 + spread) + TINY)
            offset = 2 / spread - t * t * fixed_polynomial(_offset_fit(), t - 1)
            outward = jnp.where(offset > 0, -offset, offset)
            tail = cdf(outward)
            atom, above = (jnp.where(side, tail, 1 - tail) for side in (offset > 0, offset <= 0))
            first = offset * above + pdf(outward)  # the mean of y; that of y² follows from it
            linear = _linear(t)
            return cls(1 / (above + (offset + linear) * first), offset, linear, atom)

    def draw(self, z: Scalar) -> Scalar:
        y = jnp.maximum(self.offset + z, 0.0)
        return self.scale * y * (y + self.linear)

    def log_tilt(self, slope: Scalar, z: Scalar) -> Scalar:
        """`slope · draw(z)`, less the constant that gives its exponential a mean of exactly 1."""
        # At 1/2 there is no such constant, and far below 0 it underflows. Only steps of years clip.
        q = jnp.clip(slope * self.scale, -1.0, 0.4)
        b, shrink = self.offset, 1 / jnp.sqrt(1 - 2 * q)
        w, push = jnp.maximum(z, -b), q * self.linear
        # Everything is taken less `q b²`, so nothing cancels as the deviation goes to 0.
        exponent = q * w * (2 * b + w) + push * (b + w)
        centre = (2 * (q * b) ** 2 + push * (b + push / 2)) * shrink**2
        with smooth():
            at_zero = self.atom * jnp.exp(jnp.minimum(-q * b * b - centre, 40.0))
            return exponent - centre - log(at_zero + shrink * cdf((b + push) * shrink))


def _linear(t: Float[Array, "..."]) -> Float[Array, "..."]:
    """Near 0 a bare square is more skewed than the true distribution. This term corrects that.

    Its size was tuned on Andersen's long-dated cases, whose bias it cuts by half or more.
    """
    return 1.2 * t * t


@cache
def _offset_fit() -> tuple[float, ...]:
    """`(2 / spread − offset) / t²` as a polynomial in `t − 1`, where `t² = log(1 + spread)`."""
    t = np.linspace(0.03, math.sqrt(math.log1p(_WIDEST)), 100)
    spread, linear, erfc = np.expm1(t * t), _linear(t), np.vectorize(math.erfc)
    low, high = np.full_like(t, -6.0), 2 / spread + 1
    for _ in range(50):  # bisection
        b = (low + high) / 2
        above = erfc(-b / math.sqrt(2)) / 2
        moments = [above, b * above + np.exp(-b * b / 2) / math.sqrt(2 * math.pi)]  # of y
        for k in (1, 2, 3):
            moments.append(b * moments[k] + k * moments[k - 1])
        square = moments[4] + 2 * linear * moments[3] + linear**2 * moments[2]
        too_wide = square > (1 + spread**2) * (moments[2] + linear * moments[1]) ** 2
        low, high = np.where(too_wide, b, low), np.where(too_wide, high, b)
    fit = np.polynomial.polynomial.polyfit(t - 1, (2 / spread - b) / t**2, _DEGREE, w=t)
    return tuple(fit.tolist())


def truncated_root(v: Float[Array, "..."], scheme: Scheme) -> Float[Array, "..."]:
    """`√max(v, 0)`. It is continuous at 0, but its derivative, which some schemes use, is not."""
    with nullcontext() if scheme.derivatives else continuous():
        return safe_sqrt(v)


def stays_off_zero(scheme: Scheme, kappa: Scalar, theta: Scalar, vol: Scalar) -> Requirement:
    """The Feller condition, for a scheme that takes second derivatives of the root."""
    return Requirement(
        (scheme.derivatives < 2) | (2 * kappa * theta >= vol**2),
        lambda: (
            f"scheme {type(scheme).__name__} needs the Feller condition, but 2 kappa theta = "
            f"{2 * kappa * theta:g} is below {vol:g} squared: leave scheme out"
        ),
    )
