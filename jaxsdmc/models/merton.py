"""Merton's jump diffusion."""

import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.core.checks import NON_NEGATIVE, POSITIVE, Numbers, numbers
from jaxsdmc.models.curve import Curve
from jaxsdmc.models.levy import NormalMixture, Returns
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.arrays import safe_sqrt
from jaxsdmc.numerics.derivatives import spoil_past
from jaxsdmc.numerics.poisson import poisson_quantile, poisson_weight
from jaxsdmc.numerics.types import Array


class Merton(NormalMixture):
    """Black-Scholes with lognormal jumps at the times of a Poisson process, simulated exactly.

    In `z.reshape(steps, 2)`, column 1 gives each step's number of jumps, and column 0 its log
    return given that number.

    Args:
        spot: Today's price.
        rate: The interest rate: a number or a `Curve`.
        vol: The volatility between jumps.
        jump_intensity: The mean number of jumps in a year. At 0 no path shows what a jump would
            do, so the derivative in it is NaN.
        log_jump_mean: The mean of the log of the factor by which a jump multiplies the price.
        log_jump_std: Its standard deviation.
        dividend: The dividend yield: a number or a `Curve`.
    """

    jump_intensity: Float[Array, ""]
    log_jump_mean: Float[Array, ""]
    log_jump_std: Float[Array, ""]

    domains = {
        "spot": POSITIVE,
        "vol": NON_NEGATIVE,
        "jump_intensity": NON_NEGATIVE,
        "log_jump_std": NON_NEGATIVE,
    }

    def __init__(
        self,
        spot: Numbers,
        rate: Numbers | Curve,
        vol: Numbers,
        jump_intensity: Numbers,
        log_jump_mean: Numbers,
        log_jump_std: Numbers,
        dividend: Numbers | Curve = 0.0,
    ) -> None:
        super().__init__(spot, rate, vol, dividend)
        self.jump_intensity = numbers("jump_intensity", jump_intensity)
        self.log_jump_mean = numbers("log_jump_mean", log_jump_mean)
        self.log_jump_std = numbers("log_jump_std", log_jump_std)

    def jump_probabilities(self, lengths: Float[Array, " steps"]) -> Float[Array, " steps"]:
        expected = self.jump_intensity * lengths
        return -xp.expm1(-expected)

    def returns(self, z: Float[Array, " steps"], lengths: Float[Array, " steps"]) -> Returns:
        intensity = jnp.asarray(self.jump_intensity)
        expected = intensity * lengths
        jumps = poisson_quantile(expected, z)
        mean_jump = jnp.expm1(self.log_jump_mean + self.log_jump_std**2 / 2)
        diffusion = self.vol**2 * lengths
        with smooth():
            deviations = safe_sqrt(diffusion + jumps * self.log_jump_std**2)
        return Returns(
            means=jumps * self.log_jump_mean - expected * mean_jump - diffusion / 2,
            deviations=deviations,
            weight=poisson_weight(expected, jumps) * spoil_past(0, intensity, intensity == 0),
            variances=diffusion,
        )
