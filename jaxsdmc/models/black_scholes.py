"""Geometric Brownian motion, on one asset or many."""

from collections.abc import Iterator
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.checks import NON_NEGATIVE, POSITIVE, Requirement, numbers, optional_numbers
from jaxsdmc.core.model import Model
from jaxsdmc.core.path import Path
from jaxsdmc.core.protocols import MarkovChain
from jaxsdmc.models.correlation import (
    CORRELATIONS,
    correlation_matrix,
    correlation_requirements,
    guarded,
)
from jaxsdmc.models.curve import Curve, Term, accrued, assets_of, integral, step_starts, term
from jaxsdmc.models.stepped import Steps
from jaxsdmc.numerics.arrays import matmul, running_sum, safe_sqrt
from jaxsdmc.numerics.linalg import cholesky
from jaxsdmc.numerics.types import Array


class BlackScholes(Model):
    """`dS = (rate − dividend) S dt + vol S dW`, simulated exactly.

    `z[j]` drives step `j`. With several assets, `z.reshape(steps, assets)[j]` does, through the
    lower Cholesky factor of the correlation.

    Args:
        spot: Today's price, or one for each asset.
        rate: The interest rate: a number or a `Curve`.
        vol: The volatility: a number or a `Curve`, shared or one for each asset.
        dividend: The dividend yield, in the same forms.
        correlation: One number for every pair, or a positive semidefinite matrix. Left out, the
            assets are independent.
    """

    spot: Float[Array, "*assets"] = eqx.field(converter=partial(numbers, "spot", ranks=(0, 1)))
    rate: Term = eqx.field(converter=partial(term, "rate"))
    vol: Term = eqx.field(converter=partial(term, "vol", ranks=(0, 1)))
    dividend: Term = eqx.field(converter=partial(term, "dividend", ranks=(0, 1)), default=0.0)
    correlation: Float[Array, "..."] | None = eqx.field(
        converter=partial(optional_numbers, "correlation", ranks=(0, 2)), default=None
    )

    domains = {"spot": POSITIVE, "vol": NON_NEGATIVE, "correlation": CORRELATIONS}

    def __check_init__(self) -> None:
        assets = self.spot.shape
        if assets == (0,):
            raise ValueError("spot must hold at least one asset, but is empty")
        described = f"spot has {assets[0]} assets" if assets else "spot is one number"
        for name in ("vol", "dividend"):
            if (shape := assets_of(getattr(self, name))) not in ((), assets):
                raise ValueError(f"{name} has {shape[0]} entries, but {described}")
        if self.correlation is not None and not assets:
            raise ValueError(f"correlation needs several assets, but {described}")
        if self.correlation is not None and self.correlation.shape not in ((), assets * 2):
            raise ValueError(f"correlation has shape {self.correlation.shape}, but {described}")

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        if self.correlation is not None:
            yield from correlation_requirements(self.correlation, self.spot.size)

    def dim(self, steps: int) -> int:
        return steps * self.spot.size

    def affine_normals(self, steps: int) -> Bool[np.ndarray, " dim"]:
        return np.ones(self.dim(steps), bool)

    def path(self, z: Float[Array, " dim"], times: Float[Array, " steps"]) -> Path:
        def by_asset(x: Float[Array, "steps ..."]) -> Float[Array, "steps *assets"]:
            return x[:, None] if x.ndim <= self.spot.ndim else x

        interest = accrued(self.rate, times)
        carry = by_asset(interest) - by_asset(accrued(self.dividend, times))
        drift = carry - by_asset(accrued(self.vol, times, power=2)) / 2
        shocks = self._correlated(z.reshape(len(times), *self.spot.shape), times)
        deviations = jnp.broadcast_to(by_asset(self._deviations(times)), shocks.shape)
        log_growth = drift + running_sum(deviations * shocks)
        values = self.spot * jnp.exp(log_growth)
        return Path(
            times,
            self.spot,
            values,
            jnp.exp(-interest),
            log_growth,
            variances=deviations**2,
            shocks=shocks.reshape(len(times), self.spot.size),
            correlation=self._matrix,
            carry=carry,
            exact_carry=True,
            lognormal=True,
        )

    def markov_chain(self, times: Float[Array, " steps"]) -> MarkovChain | None:
        if self.spot.ndim:
            return None
        steps, carry = Steps.to(times), accrued(self.rate, times) - accrued(self.dividend, times)
        drift = carry - accrued(self.vol, times, power=2) / 2
        rows = (drift - steps.before(0.0, drift), self._deviations(times))
        return steps.log_chain(lambda x, z, row: x + row[0] + row[1] * z, rows, self.spot)

    @property
    def _matrix(self) -> Float[Array, "assets assets"] | None:
        if self.correlation is None:
            return None
        return guarded(correlation_matrix(jnp.asarray(self.correlation), self.spot.size))

    def _deviations(self, times: Float[Array, " steps"]) -> Float[Array, "steps ..."]:
        """The standard deviation of each step's log return."""
        if isinstance(self.vol, Curve):
            return safe_sqrt(integral(self.vol, step_starts(times), times, power=2))
        return jnp.multiply.outer(jnp.sqrt(times - step_starts(times)), self.vol)

    def _correlated(
        self, z: Float[Array, "steps *assets"], times: Float[Array, " steps"]
    ) -> Float[Array, "steps *assets"]:
        if (matrix := self._matrix) is None:
            return z
        if not (isinstance(self.vol, Curve) and assets_of(self.vol)):
            return matmul(z, cholesky(matrix).T)

        # A step's correlation is ρ ∫σᵢσⱼ dt / √(∫σᵢ² dt ∫σⱼ² dt).
        vols = self.vol.values

        def one_step(z: Array, overlaps: Array, deviations: Array) -> Float[Array, " assets"]:
            scales = jnp.where(deviations == 0, 1.0, deviations)
            in_step = matmul(vols.T * overlaps, vols) / jnp.outer(scales, scales)
            return matmul(cholesky(correlation_matrix(matrix * in_step, len(z))), z)

        overlaps = self.vol.overlaps(step_starts(times), times)
        return jax.vmap(one_step)(z, overlaps, self._deviations(times))
