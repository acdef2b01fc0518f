"""The square-root process `dv = kappa (theta − v) dt + vol √v dW`, which CIR and Heston share.

Its own step draws `scale · max(offset + z, 0)²`, with the exact conditional mean and variance. Far
from 0 that is the quadratic branch of Andersen's scheme (2008). Near 0, where he switches to an
exponential law, the offset here simply goes on falling and turns negative, which puts an atom at 0.
With no switch the step is continuous in every parameter, so pathwise derivatives are right.
"""

import math
from contextlib import nullcontext
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.checks import Requirement
from jaxsdmc.models.schemes.scheme import Scheme
from jaxsdmc.models.stepped import TINY, Scalar
from jaxsdmc.numerics.arrays import float_dtype, safe_sqrt
from jaxsdmc.numerics.elementary import log, polynomial
from jaxsdmc.numerics.normal import cdf, pdf
from jaxsdmc.numerics.structure import continuous, smooth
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

    def law(self, v: Scalar, vol: Scalar) -> "ClippedSquare":
        """The law of the next value."""
        kept = self.decay * v
        deviation = vol * jnp.sqrt(self.span * (kept + self.inflow / 2) + TINY)
        return ClippedSquare.matching(kept + self.inflow, deviation)


def decayed_time(rate: Scalar, lengths: Float[Array, "*steps"]) -> Float[Array, "*steps"]:
    """`(1 − exp(−rate · length)) / rate`, with its derivatives right down to a rate of 0."""
    x = rate * lengths
    small = abs(x) < 0.01
    series = polynomial([(-1) ** k / math.factorial(k + 1) for k in range(7)], x)
    return lengths * jnp.where(small, series, -jnp.expm1(-x) / jnp.where(small, 1.0, x))


class ClippedSquare(NamedTuple):
    """The law of `scale · max(offset + z, 0)²`, whose mean is `scale · (offset² + excess)`."""

    scale: Scalar
    offset: Scalar
    excess: Scalar
    atom: Scalar  # the probability of 0

    @classmethod
    def matching(cls, mean: Scalar, deviation: Scalar) -> "ClippedSquare":
        """The one with exactly this mean, and this deviation to within 0.1%."""
        spread = jnp.clip(deviation / (mean + TINY**0.75), np.finfo(float_dtype()).eps, _WIDEST)
        with smooth():
            t = jnp.sqrt(log(1 + spread) + TINY)
            offset = 2 / spread - t * t * polynomial(_offset_fit(), t - 1)
            size, square = jnp.where(offset > 0, offset, -offset), offset * offset
            tail = cdf(-size)
            clipped = (1 + square) * tail - size * pdf(size)
            second_moment = jnp.where(offset > 0, 1 + square - clipped, clipped)
            excess = jnp.where(offset > 0, 1 - clipped, clipped - square)
            return cls(mean / second_moment, offset, excess, jnp.where(offset > 0, tail, 1 - tail))

    def draw(self, z: Scalar) -> Scalar:
        return self.scale * jnp.maximum(self.offset + z, 0.0) ** 2

    def log_tilt(self, slope: Scalar, z: Scalar) -> Scalar:
        """`slope · draw(z)`, less the constant that gives its exponential a mean of exactly 1."""
        # Past 1/2 there is no such constant. Only steps of years, at a positive slope, come near.
        q = jnp.minimum(slope * self.scale, 0.4)
        b, shrink = self.offset, 1 / jnp.sqrt(1 - 2 * q)
        y = jnp.maximum(z, -b)
        # Everything is taken about the mean, so nothing cancels as the deviation goes to 0.
        centre = 2 * (q * b * shrink) ** 2
        with smooth():
            at_zero = self.atom * jnp.exp(jnp.minimum(-q * b * b - centre, 40.0))
            return q * y * (2 * b + y) - centre - log(at_zero + shrink * cdf(b * shrink))


@cache
def _offset_fit() -> list[float]:
    """`(2 / spread − offset) / t²` as a polynomial in `t − 1`, where `t² = log(1 + spread)`."""
    b = np.append(np.linspace(-4.2, 6.0, 300), 1 / np.linspace(1 / 6, 1e-3, 60))
    above = np.array([math.erfc(-x / math.sqrt(2)) / 2 for x in b])
    density = np.exp(-b * b / 2) / math.sqrt(2 * math.pi)
    second = (1 + b**2) * above + b * density
    fourth = (3 + 6 * b**2 + b**4) * above + (5 * b + b**3) * density
    spread = np.sqrt(fourth / second**2 - 1)
    t = np.sqrt(np.log1p(spread))
    fit = np.polynomial.polynomial.polyfit(t - 1, (2 / spread - b) / t**2, _DEGREE, w=t)
    return fit.tolist()


def truncated_root(v: Float[Array, "..."], scheme: Scheme) -> Float[Array, "..."]:
    """`√max(v, 0)`. It is continuous, but a scheme that differentiates it jumps where `v` is 0."""
    with nullcontext() if scheme.derivatives else continuous():
        return safe_sqrt(v)


def stays_off_zero(scheme: Scheme, kappa: Scalar, theta: Scalar, vol: Scalar) -> Requirement:
    """Second derivatives of the root are unbounded at 0, so a scheme that takes them needs this."""
    return Requirement(
        (scheme.derivatives < 2) | (2 * kappa * theta >= vol**2),
        lambda: (
            f"scheme {type(scheme).__name__} needs the Feller condition, but 2 kappa theta = "
            f"{2 * kappa * theta:g} is below {vol:g} squared: leave scheme out"
        ),
    )
