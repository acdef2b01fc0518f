"""The variance gamma model."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.core.checks import NON_NEGATIVE, POSITIVE, Numbers, Requirement, numbers
from jaxsdmc.models.curve import Curve
from jaxsdmc.models.levy import NormalMixture, Returns
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.gamma import log_gamma_quantile
from jaxsdmc.numerics.types import Array


class VarianceGamma(NormalMixture):
    """A Brownian motion with drift, run on a gamma clock, in the log price. Simulated exactly.

    In `z.reshape(steps, 2)`, column 1 gives each step's time on the clock, and column 0 the
    Brownian motion's move in that time.

    Args:
        spot: Today's price.
        rate: The interest rate: a number or a `Curve`.
        vol: The Brownian motion's volatility.
        nu: The variance of the clock after a year, when its mean is 1. It sets the kurtosis.
        theta: The Brownian motion's drift. It sets the skew.
        dividend: The dividend yield: a number or a `Curve`.
    """

    nu: Float[Array, ""]
    theta: Float[Array, ""]

    domains = {"spot": POSITIVE, "vol": NON_NEGATIVE, "nu": POSITIVE}

    def __init__(
        self,
        spot: Numbers,
        rate: Numbers | Curve,
        vol: Numbers,
        nu: Numbers,
        theta: Numbers,
        dividend: Numbers | Curve = 0.0,
    ) -> None:
        super().__init__(spot, rate, vol, dividend)
        self.nu = numbers("nu", nu)
        self.theta = numbers("theta", theta)

    @property
    def _growth(self) -> Float[Array, ""]:
        return self.nu * (self.theta + self.vol**2 / 2)

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        yield Requirement(
            self._growth < 1,
            lambda: (
                "nu * (theta + vol**2 / 2) must be below 1 for the price to have a mean, but is "
                f"{self._growth:g}"
            ),
        )

    def jump_probabilities(self, lengths: Float[Array, " steps"]) -> Float[Array, " steps"]:
        """A jump is one of the gamma clock by `nu / 35` or more. Those make 97% of its mean, and
        come at the rate `E₁(1 / 35) / nu = 3 / nu`."""
        expected = 3 * lengths / self.nu
        return -xp.expm1(-expected)

    def returns(self, z: Float[Array, " steps"], lengths: Float[Array, " steps"]) -> Returns:
        shapes = lengths / self.nu
        root_clock = jnp.sqrt(self.nu) * jnp.exp(log_gamma_quantile(shapes, z) / 2)
        means = self.theta * root_clock**2 + shapes * jnp.log1p(-self._growth)
        return Returns(means, deviations=self.vol * root_clock)
