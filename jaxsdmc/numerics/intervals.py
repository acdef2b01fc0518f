"""Sampling a truncated normal distribution by inversion, in a form that vectorises."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, UInt32

from jaxsdmc.numerics.elementary import log, polynomial
from jaxsdmc.numerics.normal import cdf, pdf
from jaxsdmc.numerics.types import Array

# Abramowitz and Stegun, 26.2.23: the quantile to within 4.5e-4.
_TOP, _BOTTOM = (2.515517, 0.802853, 0.010328), (1.0, 1.432788, 0.189269, 0.001308)
_LEAST = 1e-36  # 12.5 standard deviations out, and within the range of float32


class Interval(NamedTuple):
    """The probabilities below, within and above an interval. Each is accurate however small."""

    below: Float[Array, "..."]
    mass: Float[Array, "..."]
    above: Float[Array, "..."]

    @classmethod
    def between(cls, low: Float[Array, "..."], high: Float[Array, "..."]) -> "Interval":
        past_low, past_high = cdf(-jnp.abs(low)), cdf(-jnp.abs(high))
        across = (low <= 0) & (high >= 0)
        return cls(
            jnp.where(low > 0, 1 - past_low, past_low),
            jnp.where(across, 1 - past_low - past_high, jnp.abs(past_low - past_high)),
            jnp.where(high < 0, 1 - past_high, past_high),
        )

    def draw(self, words: UInt32[Array, "..."]) -> Float[Array, "..."]:
        """The quantile at `(words + 1/2) / 2^32` of the normal truncated to the interval."""
        up, down = ((each.astype(self.mass.dtype) + 0.5) * 2.0**-32 for each in (words, ~words))
        below, above = self.below + self.mass * up, self.above + self.mass * down
        # Counting from whichever end is nearer keeps both tails accurate.
        return jnp.where(below < above, 1.0, -1.0) * lower_quantile(jnp.minimum(below, above))


def lower_quantile(p: Float[Array, "..."]) -> Float[Array, "..."]:
    """Φ⁻¹ for `p` up to 1/2, to within 2e-9: a rough guess, and one step of Halley's method."""
    p = jnp.maximum(p, _LEAST)
    t = jnp.sqrt(-2 * log(p))
    x = polynomial(_TOP, t) / polynomial(_BOTTOM, t) - t
    miss = cdf(x) - p
    return x - miss / (pdf(x) + x * miss / 2)
