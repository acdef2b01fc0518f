"""Heston's stochastic volatility model."""

from collections.abc import Iterator
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.checks import CORRELATION, NON_NEGATIVE, POSITIVE, Requirement, numbers
from jaxsdmc.core.path import Path
from jaxsdmc.core.protocols import LognormalMixture
from jaxsdmc.models.curve import Term, accrued, term
from jaxsdmc.models.schemes.scheme import Equation, Scheme
from jaxsdmc.models.square_root import Reversion, stays_off_zero, truncated_root
from jaxsdmc.models.stepped import TINY, Scalar, SteppedModel, Steps
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.preaccumulation import recomputed
from jaxsdmc.numerics.types import Array

Series = Float[Array, " steps"]
Pair = tuple[Scalar, Scalar]
Simulated = tuple[Series, Series, Series, tuple[Series, Series]]
"""The log price over its forward, the variance, its integral over each step, and the normals."""


class Heston(SteppedModel):
    """`dS = (rate − dividend) S dt + √v S dW` and `dv = kappa (theta − v) dt + vol_of_vol √v dB`.

    In `z.reshape(steps, -1)[j]`, entry 0 is the asset's own normal and entry 1 the variance's.

    Args:
        spot: Today's price.
        rate: The interest rate: a number or a `Curve`.
        v0: Today's variance.
        kappa: Its speed of mean reversion.
        theta: Its long-run mean.
        vol_of_vol: Its volatility. The Feller condition need not hold.
        rho: The correlation of `W` and `B`.
        dividend: The dividend yield: a number or a `Curve`.
        steps: The least number of steps to the last date. Left out, the library chooses it.
        scheme: Left out, the variance has its exact mean and variance at each step, and the forward
            is exact. A given scheme steps the log price and the variance, fully truncated.
    """

    spot: Scalar = eqx.field(converter=partial(numbers, "spot"))
    rate: Term = eqx.field(converter=partial(term, "rate"))
    v0: Scalar = eqx.field(converter=partial(numbers, "v0"))
    kappa: Scalar = eqx.field(converter=partial(numbers, "kappa"))
    theta: Scalar = eqx.field(converter=partial(numbers, "theta"))
    vol_of_vol: Scalar = eqx.field(converter=partial(numbers, "vol_of_vol"))
    rho: Scalar = eqx.field(converter=partial(numbers, "rho"))
    dividend: Term = eqx.field(converter=partial(term, "dividend"), default=0.0)

    domains = {
        "spot": POSITIVE,
        "rho": CORRELATION,
        **dict.fromkeys(("v0", "kappa", "theta", "vol_of_vol"), NON_NEGATIVE),
    }

    def __check_init__(self) -> None:
        if self.scheme is not None and self.scheme.needs_commuting:
            raise ValueError(
                f"scheme {type(self.scheme).__name__} needs noises that commute, and Heston's do "
                "not: leave scheme out, or use Euler or WeakOrder2"
            )

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        if self.scheme is not None:
            yield stays_off_zero(self.scheme, self.kappa, self.theta, self.vol_of_vol)

    def dim(self, steps: int) -> int:
        return steps * (2 if self.scheme is None else self.scheme.normals(2))

    def affine_normals(self, steps: int) -> Bool[np.ndarray, " dim"]:
        return np.arange(self.dim(steps)) % self.dim(1) == 0

    def path(self, z: Float[Array, " dim"], times: Float[Array, " steps"]) -> Path:
        if self.scheme is None:
            return self._path(self._matched(z[0::2], z[1::2], Steps.to(times)), times)
        return self._path(self._solved(z, Steps.to(times), self.scheme), times)

    def path_along(
        self, z: Float[Array, " dim"], times: Series, direction: Float[Array, " dim"]
    ) -> tuple[Path, Series]:
        if self.scheme is not None:
            return super().path_along(z, times, direction)
        simulated, change = jax.jvp(
            lambda own: self._matched(own, z[1::2], Steps.to(times)), (z[0::2],), (direction[0::2],)
        )
        return self._path(simulated, times), change[0]

    def mixture(self, z: Float[Array, " dim"], times: Series) -> LognormalMixture | None:
        if self.scheme is not None:
            return None
        steps = Steps.to(times)
        simulated = _, _, variances, (own, _) = self._matched(z[0::2], z[1::2], steps)
        deviations = jnp.sqrt((1 - self._regression(steps)[2]) * variances + TINY)
        return LognormalMixture(self._path(simulated, times), deviations, own)

    def _regression(self, steps: Steps) -> tuple[Reversion, Series, Series]:
        """The weight of either end in the variance's integral over each step, and the share of the
        asset's variance that the ends explain."""
        reversion = Reversion.over(steps.lengths, self.kappa, self.theta)
        end_weight = reversion.span / (1 + reversion.decay)
        return reversion, end_weight, self.rho**2 * jnp.minimum(2 * end_weight / steps.lengths, 1.0)

    def _path(self, simulated: Simulated, times: Series) -> Path:
        surprise, v, variances, normals = simulated
        interest = accrued(self.rate, times)
        carry = interest - accrued(self.dividend, times)
        log_growth = carry + surprise
        return Path(
            times,
            self.spot,
            self.spot * jnp.exp(log_growth),
            jnp.exp(-interest),
            log_growth,
            variances=variances,
            shocks=jnp.stack([self._asset_noise(*normals), normals[1]], axis=1),
            hidden=v[:, None],
            carry=carry,
            exact_carry=self.scheme is None,
        )

    def _asset_noise(
        self, own: Float[Array, "..."], shared: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        return jnp.sqrt(1 - self.rho**2 + TINY) * own + self.rho * shared

    def _matched(self, own: Series, shared: Series, steps: Steps) -> Simulated:
        """The default, moment-matching scheme.

        The variance's integral and its Brownian integral are each regressed on its two ends. The
        residual of the second joins the asset's own noise, which keeps long steps accurate.
        """
        reversion, end_weight, explained = self._regression(steps)
        interior = self.theta * jnp.maximum(steps.lengths - 2 * end_weight, 0.0)
        # The slope divides by vol_of_vol, so at 0 its limit is taken from just beside it.
        least = np.finfo(float_dtype()).eps ** 0.5
        vol = self.vol_of_vol + lax.stop_gradient(jnp.maximum(least - self.vol_of_vol, 0.0))
        slope = self.rho * (1 + self.kappa * end_weight) / vol - explained * end_weight / 2

        own_shares = (1 - explained) * interior, (1 - explained) * end_weight
        rows = (reversion, reversion.noise(vol), slope, *own_shares)
        (x, v), normals = steps.march(_advance, (0.0, self.v0), (own, shared), *rows)
        integrals = interior + end_weight * (steps.before(self.v0, v) + v)
        return x, v, jnp.where(steps.empty, 0.0, integrals), normals

    def _solved(self, z: Float[Array, " dim"], steps: Steps, scheme: Scheme) -> Simulated:
        def drift(t: Scalar, state: Float[Array, "2"]) -> Float[Array, "2"]:
            v = jnp.maximum(state[1], 0.0)
            return jnp.stack([-v / 2, self.kappa * (self.theta - v)])

        def diffusion(t: Scalar, state: Float[Array, "2"], dw: Array) -> Float[Array, "2"]:
            noises = jnp.stack([self._asset_noise(dw[0], dw[1]), self.vol_of_vol * dw[1]])
            return truncated_root(state[1], scheme) * noises

        today = jnp.stack([0.0, self.v0])
        states, normals = steps.solve(scheme, Equation(drift, diffusion, 2), today, z)
        v = jnp.maximum(states[:, 1], 0.0)
        variances = steps.integral(steps.before(self.v0, v))
        return states[:, 0], v, variances, (normals[:, 0], normals[:, 1])


@recomputed
def _advance(state: Pair, z: Pair, reversion: Reversion, *rows: Scalar) -> Pair:
    """A moment-matching step. It closes over nothing, so JAX traces it once for all programs."""
    (x, v), (noise, slope, left_inside, left_at_ends) = state, rows
    moved, log_tilt = reversion.tilted_step(v, noise, z[1], slope)
    left = left_inside + left_at_ends * (v + moved)
    return x + log_tilt + jnp.sqrt(left + TINY) * z[0] - left / 2, moved
