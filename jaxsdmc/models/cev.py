"""The constant elasticity of variance model."""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsdmc.core.checks import NON_NEGATIVE, POSITIVE, numbers
from jaxsdmc.core.path import Path
from jaxsdmc.models.curve import Term, accrued, term
from jaxsdmc.models.schemes.scheme import Equation
from jaxsdmc.models.stepped import TINY, Scalar, SteppedModel, Steps
from jaxsdmc.numerics.annotations import continuous, smooth
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.elementary import log
from jaxsdmc.numerics.intervals import lower_quantile
from jaxsdmc.numerics.normal import cdf
from jaxsdmc.numerics.types import Array

_FLOOR = 1e-12  # of the forward: below it the volatility stops changing
_MOST_LOG_LEVERAGE = 8.0  # the cap on the log of the leverage
# Of `rate · deviation²`, for absorption. It gave the least bias in puts, for betas from −1 to 0.7.
_THRESHOLD = 0.9


class CEV(SteppedModel):
    """`dS = (rate − dividend) S dt + vol S^beta dW`, absorbed at 0.

    `z[j]` drives step `j`. Every scheme steps the price over its forward, which has no drift.

    Args:
        spot: Today's price.
        rate: The interest rate: a number or a `Curve`.
        vol: The volatility's scale: today's Black-Scholes volatility is `vol · spot^(beta − 1)`.
        beta: The elasticity: 1 is lognormal, and 0 normal.
        dividend: The dividend yield: a number or a `Curve`.
        steps: The least number of steps to the last date. Left out, the library chooses it.
        scheme: Left out, each step is a shifted lognormal with the exact forward, and a path near 0
            may be absorbed within it.
    """

    spot: Scalar = eqx.field(converter=partial(numbers, "spot"))
    rate: Term = eqx.field(converter=partial(term, "rate"))
    vol: Scalar = eqx.field(converter=partial(numbers, "vol"))
    beta: Scalar = eqx.field(converter=partial(numbers, "beta"))
    dividend: Term = eqx.field(converter=partial(term, "dividend"), default=0.0)

    domains = {"spot": POSITIVE, "vol": NON_NEGATIVE}

    def path(self, z: Float[Array, " dim"], times: Float[Array, " steps"]) -> Path:
        steps = Steps.to(times)
        interest = accrued(self.rate, times)
        carry = interest - accrued(self.dividend, times)
        midway = jnp.log(self.spot) + (steps.before(0.0, carry) + carry) / 2
        vols = self.vol * jnp.exp((self.beta - 1) * midway)  # lognormal, at the forward
        deviations = vols * jnp.sqrt(steps.lengths)
        ratios, shocks = steps.march(self._advance, 1.0, z, deviations)
        local = deviations * self._leverage(steps.before(1.0, ratios))
        return Path(
            times,
            self.spot,
            self.spot * jnp.exp(carry) * ratios,
            jnp.exp(-interest),
            variances=jnp.where(steps.empty, 0.0, local**2),
            shocks=shocks[:, None],
            carry=carry,
            exact_carry=self.scheme is None,
        )

    def _leverage(self, ratio: Float[Array, "..."]) -> Float[Array, "..."]:
        """The lognormal volatility at this share of the forward, over that at the forward."""
        ratio = jnp.maximum(ratio, _FLOOR)
        with smooth():
            power = (self.beta - 1) * log(ratio)
        return jnp.exp(jnp.minimum(power, _MOST_LOG_LEVERAGE))

    def _advance(self, ratio: Scalar, z: Scalar, deviation: Scalar) -> Scalar:
        if self.scheme is None:
            return ratio * _absorbing_step(deviation * self._leverage(ratio), self.beta, z)

        def diffusion(t: Scalar, x: Scalar, dw: Float[Array, "1"]) -> Scalar:
            return deviation * jnp.maximum(x, 0.0) * self._leverage(x) * dw[0]

        # Time runs from 0 to 1 over the step, since `deviation` holds its length.
        equation = Equation(lambda t, x: jnp.zeros_like(x), diffusion)
        moved = self.scheme.step(equation, jnp.zeros(()), jnp.ones(()), ratio, z[None])
        return jnp.maximum(moved, 0.0)


def _absorbing_step(deviation: Scalar, beta: Scalar, z: Scalar) -> Scalar:
    """A step's growth factor `g`, valid also near 0, where the volatility changes within the step.

    The squared Bessel process gives `E g^(3 − 2 beta) = 1 + rate · deviation²`, the leading term of
    any price near 0. Past the deviation up to which a shifted lognormal has that moment, the path
    first either is absorbed or rises by a factor `lift`, with probability `1 / lift`, as a
    martingale does. That takes up the excess. The rank of `z` among the survivors drives the rest.
    """
    below_one = jnp.maximum(1 - beta, 1e-12)
    rate = (1 + 2 * below_one) * below_one
    capped = jnp.minimum(deviation, jnp.sqrt(_THRESHOLD / rate))
    with smooth():
        lift = jnp.exp(
            log(1 + rate * (deviation**2 - capped**2) / (1 + _THRESHOLD)) / (2 * below_one)
        )
        above = lift * cdf(-z)
        nearer = lower_quantile(jnp.maximum(jnp.minimum(above, 1 - above), 1e-15))
        rank = jnp.where(lift > 1, jnp.where(above < 0.5, -nearer, nearer), z)
    return lift * _shifted_lognormal(capped, beta, rank)


def _shifted_lognormal(deviation: Scalar, beta: Scalar, z: Scalar) -> Scalar:
    """A step's growth: it has mean 1, and the variance and skew of CEV to weak order 2.

    Cutting it off at 0 and scaling the rest keeps the mean. It also lets a path reach 0
    continuously, so absorption needs no weight to have the right derivatives.
    """
    bend = beta * (beta - 1) * deviation**2
    with smooth():
        deviation = deviation / jnp.sqrt(jnp.sqrt(1 - bend + bend**2 / 2)) + TINY**0.5
    # The skew divides by beta, so at 0 its limit is taken from just beside it.
    least = np.finfo(float_dtype()).eps ** (1 / 3)
    skew = beta + lax.stop_gradient(jnp.where(abs(beta) < least, least - beta, 0.0))
    width = skew * deviation
    growth = 1 + jnp.expm1(width * (z - width / 2)) / skew
    with continuous():
        root = jnp.log(jnp.maximum(1 - skew, TINY)) / width + width / 2
        root = jnp.where(skew < 1, jnp.maximum(root, -40.0), -40.0)
    below = cdf(root)
    kept = jnp.maximum(growth, 0.0)
    with smooth():  # the divisor is the mean of what is kept
        return kept / (1 - below + (below - cdf(root - width)) / skew)
