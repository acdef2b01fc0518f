"""The normal distribution, in forms that vectorise.

Both rational functions come from `tools/fit_normal.py`. Their coefficients are all positive and
their arguments never negative, so nothing cancels and they serve in 32 bits too.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Float, UInt32

from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.elementary import polynomial
from jaxsdmc.numerics.types import Array

FAR = 60.0
"""A number of standard deviations that stands for infinity, but gives no NaN in arithmetic."""

# fmt: off
# z / x in t = (1 − x²)^(1/4), where x = 2 Φ(z) − 1 and |x| ≤ 1 − 2^−32. Relative error 1.4e-11.
_QUANTILE = (
    (8.44342464888233, 20423.952786832524, 9140577.601088502, 1230981769.1136205,
     59019918057.3943, 1057047786990.78, 6818767735387.888, 14017902366855.168,
     10228472856912.084, 7998343508263.798, 74376832020.02682, 7519563774.659799),
    (1.0, 2807.957367517978, 1408201.2228849095, 212071497.00616634,
     11526248553.018179, 241758449335.59256, 1960131460923.3032, 5973212251828.521,
     7906226070295.522, 8307348440719.985, 5444843235745.665, 2279719654351.3584),
)
# Φ(−t) exp(t² / 2) for 0 ≤ t ≤ 40. Relative error 3e-15.
_TAIL = (
    (0.5000000000000016, 0.719780639276463, 0.5110014079749349, 0.22788634832951385,
     0.06912724779607116, 0.014562021857244053, 0.0020852097479804534, 0.00018705874165020694,
     8.188825463658626e-06),
    (1.0, 2.237445839356288, 2.307226306791635, 1.4439115458537872, 0.6067905679896648,
     0.178462089500077, 0.03697046299239063, 0.005247372043157758, 0.00046888673097290824,
     2.0526341442491044e-05),
)
# fmt: on


def _rational(coefficients: Sequence[Sequence[float]], x: Array) -> Array:
    top, bottom = (polynomial(c, x) for c in coefficients)
    return top / bottom


@jax.jit
def normal_from_bits(words: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """The quantile of `(words + 1/2) / 2^32`. It is never infinite: |z| stays below 6.34."""
    signed = lax.bitcast_convert_type(words, np.int32)
    tail = ((signed ^ (signed >> 31)).astype(float_dtype()) + 0.5) * 2.0**-31
    x = jnp.where(signed < 0, 1 - tail, tail - 1)
    return x * _rational(_QUANTILE, jnp.sqrt(jnp.sqrt(tail * (2 - tail))))


def pdf(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.exp(-0.5 * x * x) * (1 / math.sqrt(2 * math.pi))


@jax.custom_jvp
@jax.jit
def _cdf(x: Float[Array, "..."]) -> Float[Array, "..."]:
    # The exponential is written as in `pdf`, so that the derivative shares it.
    tail = jnp.exp(-0.5 * x * x) * _rational(_TAIL, jnp.minimum(jnp.abs(x), FAR))
    return jnp.where(x > 0, 1 - tail, tail)


_cdf.defjvps(lambda tangent, _, x: tangent * pdf(x))


def cdf(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Φ, with full relative accuracy in the lower tail."""
    with smooth():
        return _cdf(x)


def mass(low: Float[Array, "..."], high: Float[Array, "..."]) -> Float[Array, "..."]:
    """The probability of `(low, high)`, taken in the nearer tail so that it does not cancel."""
    with smooth():
        side = jnp.where(low > 0, -1.0, 1.0)
        return side * (cdf(side * high) - cdf(side * low))


_quantile = jax.custom_jvp(ndtri)
_quantile.defjvps(lambda tangent, x, _: tangent / pdf(x))


def truncated(
    low: Float[Array, "..."], high: Float[Array, "..."], z: Float[Array, "..."]
) -> Float[Array, "..."]:
    """The quantile at Φ(z) of the standard normal truncated to `(low, high)`."""
    with smooth():
        # Counting from whichever end is nearer keeps both tails accurate.
        width = mass(low, high)
        below, above = cdf(low) + width * cdf(z), cdf(-high) + width * cdf(-z)
        tail = jnp.maximum(jnp.where(below < above, below, above), np.finfo(float_dtype()).tiny)
        x = jnp.where(below < above, 1.0, -1.0) * _quantile(tail)
        return jnp.where(x < low, low, jnp.where(x > high, high, x))
