"""The Cox-Ingersoll-Ross process."""

from collections.abc import Iterator
from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.core.checks import NON_NEGATIVE, Requirement, numbers
from jaxsdmc.core.path import Path
from jaxsdmc.models.curve import Term, accrued, term
from jaxsdmc.models.decay import decayed_time
from jaxsdmc.models.schemes.scheme import Equation
from jaxsdmc.models.square_root import Reversion, stays_off_zero, truncated_root
from jaxsdmc.models.stepped import TINY, Scalar, SteppedModel, Steps
from jaxsdmc.numerics.preaccumulation import recomputed
from jaxsdmc.numerics.types import Array


class CIR(SteppedModel):
    """`dS = kappa (theta − S) dt + vol √S dW`. It is never negative, Feller condition or not.

    `z[j]` drives step `j`.

    Args:
        spot: Today's value.
        rate: The interest rate, which only discounts: a number or a `Curve`.
        kappa: The speed of mean reversion.
        theta: The long-run mean.
        vol: The volatility.
        steps: The least number of steps to the last date. Left out, the library chooses it.
        scheme: Left out, each step has the exact mean and variance. A given scheme is fully
            truncated: coefficients and products see the positive part of its state.
    """

    spot: Scalar = eqx.field(converter=partial(numbers, "spot"))
    rate: Term = eqx.field(converter=partial(term, "rate"))
    kappa: Scalar = eqx.field(converter=partial(numbers, "kappa"))
    theta: Scalar = eqx.field(converter=partial(numbers, "theta"))
    vol: Scalar = eqx.field(converter=partial(numbers, "vol"))

    domains = dict.fromkeys(("spot", "kappa", "theta", "vol"), NON_NEGATIVE)

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        if self.scheme is not None:
            yield stays_off_zero(self.scheme, self.kappa, self.theta, self.vol)

    def path(self, z: Float[Array, " dim"], times: Float[Array, " steps"]) -> Path:
        steps = Steps.to(times)
        if (scheme := self.scheme) is None:
            reversion = Reversion.over(steps.lengths, self.kappa, self.theta)
            values, shocks = steps.march(
                recomputed(lambda x, z, reversion, noise: reversion.step(x, noise, z)),
                self.spot,
                z,
                reversion,
                reversion.noise(self.vol),
            )
        else:
            equation = Equation(
                lambda t, x: self.kappa * (self.theta - jnp.maximum(x, 0.0)),
                lambda t, x, dw: self.vol * truncated_root(x, scheme) * dw[0],
            )
            states, shocks = steps.solve(scheme, equation, self.spot, z)
            values = jnp.maximum(states, 0.0)
        levels = (steps.before(self.spot, values) + values) / 2
        return Path(
            times,
            self.spot,
            values,
            jnp.exp(-accrued(self.rate, times)),
            variances=steps.integral(self.vol**2 * levels),
            logarithmic=False,
            shocks=shocks.reshape(len(times), 1),
        )

    def bond_price(self, rate: Array, start: Array, end: Array) -> Array:
        """The price at `start`, where this process is the short rate `rate`, of 1 paid at `end`."""
        growth = jnp.sqrt(self.kappa**2 + 2 * self.vol**2 + TINY)
        span = decayed_time(growth, end - start)
        # The textbook form divides by vol², which this one avoids.
        x = self.vol**2 * span / (growth + self.kappa)
        log_ratio = 1 / decayed_time(-jnp.log1p(-x), jnp.ones_like(x))  # −log(1 − x) / x
        level = 2 * self.kappa * self.theta / (growth + self.kappa)
        return jnp.exp(level * (span * log_ratio - (end - start)) - rate * span / (1 - x))
