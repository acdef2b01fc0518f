"""The Hull-White model of the short rate."""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxsdmc.core.checks import NON_NEGATIVE, numbers
from jaxsdmc.core.model import Model
from jaxsdmc.core.path import Path
from jaxsdmc.models.curve import Curve, Term, accrued, step_starts, term
from jaxsdmc.models.decay import decayed_time, squared_decay
from jaxsdmc.numerics.arrays import running_sum
from jaxsdmc.numerics.types import Array


class HullWhite(Model):
    """`dr = (θ(t) − kappa r) dt + vol dW`, with θ such that today's bond prices are the curve's.

    The path is the short rate. It and its integral are jointly normal, so both the rate and the
    discount factors are exact. In `z.reshape(steps, 2)`, column 0 moves the rate, and column 1 is
    the independent part of its integral.

    Args:
        rate: Today's instantaneous forward rates: a number or a `Curve`.
        kappa: The speed of mean reversion. At 0 this is the model of Ho and Lee.
        vol: The short rate's absolute volatility.
    """

    rate: Term = eqx.field(converter=partial(term, "rate"))
    kappa: Float[Array, ""] = eqx.field(converter=partial(numbers, "kappa"))
    vol: Float[Array, ""] = eqx.field(converter=partial(numbers, "vol"))

    domains = {"vol": NON_NEGATIVE}

    def dim(self, steps: int) -> int:
        return 2 * steps

    def path(self, z: Float[Array, " dim"], times: Float[Array, " steps"]) -> Path:
        shocks = z.reshape(len(times), 2)
        lengths = times - step_starts(times)
        duration = decayed_time(self.kappa, lengths)
        # The Cholesky factor of a step's covariance, at a volatility of 1.
        own = jnp.sqrt(decayed_time(2 * self.kappa, lengths))
        shared = duration**2 / (2 * own)
        apart = jnp.sqrt(squared_decay(self.kappa, lengths) - shared**2)

        def step(excess: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            kept, move = inputs
            return (kept * excess + move,) * 2

        moves = (jnp.exp(-self.kappa * lengths), self.vol * own * shocks[:, 0])
        _, excess = lax.scan(step, jnp.zeros((), z.dtype), moves)
        noise = self.vol * (shared * shocks[:, 0] + apart * shocks[:, 1])
        area = running_sum(duration * jnp.append(0.0, excess)[:-1] + noise)
        convexity = self.vol**2 * squared_decay(self.kappa, times) / 2
        return Path(
            times,
            spot=self._mean(jnp.zeros(())),
            values=self._mean(times) + excess,
            discounts=jnp.exp(-accrued(self.rate, times) - convexity - area),
            variances=self.vol**2 * lengths,
            logarithmic=False,
            bridge_order=1,
            shocks=shocks[:, :1],
            bond_price=self.bond_price,
        )

    def bond_price(
        self, rate: Float[Array, ""], start: Float[Array, ""], end: Float[Array, ""]
    ) -> Float[Array, ""]:
        """The price at `start`, where the short rate is `rate`, of 1 paid at `end`."""
        before, after = accrued(self.rate, jnp.stack([start, end]))
        duration = decayed_time(self.kappa, end - start)
        variance = self.vol**2 * decayed_time(2 * self.kappa, start)
        surprise = rate - self._forward(start)
        return jnp.exp(before - after - duration * surprise - duration**2 * variance / 2)

    def _mean(self, times: Float[Array, "*steps"]) -> Float[Array, "*steps"]:
        return self._forward(times) + (self.vol * decayed_time(self.kappa, times)) ** 2 / 2

    def _forward(self, times: Float[Array, "*steps"]) -> Float[Array, "*steps"]:
        if not isinstance(self.rate, Curve):
            return jnp.asarray(self.rate)
        passed = (jnp.asarray(times)[..., None] > self.rate.times[:-1]).sum(axis=-1)
        return jnp.asarray(self.rate.values)[passed]
