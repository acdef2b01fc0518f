"""The normal distribution, in forms that vectorise.

The rational functions come from `tools/fit_normal.py`. Their coefficients are all positive and
their arguments never negative, so nothing cancels and they serve in 32 bits too.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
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
# −Φ⁻¹(p) / s in s = √(−2 log p) − √(log 4), for 1e-308 ≤ p ≤ 1/2. Relative error 3e-14.
_UPPER_QUANTILE = (
    (1.475664626635566, 3.6664513595195904, 3.71435778363091, 2.0164648315378413,
     0.6425223469836313, 0.12106789222813853, 0.012736554374732038, 0.0006664037785829944,
     1.4408286020497486e-05, 8.909256633747562e-08),
    (1.0, 2.6486542951169034, 2.857590551783292, 1.6447619200923722, 0.5528687528668047,
     0.10957726444576363, 0.012045881085348972, 0.0006501761421576299, 1.4303668022453948e-05,
     8.909223128771284e-08),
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


def truncated(
    low: Float[Array, "..."], high: Float[Array, "..."], z: Float[Array, "..."]
) -> Float[Array, "..."]:
    """The quantile at Φ(z) of the standard normal truncated to `(low, high)`."""
    return truncated_with_mass(low, high, z)[0]


def truncated_with_mass(
    low: Float[Array, "..."], high: Float[Array, "..."], z: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """`truncated` and `mass`, which share their work."""
    with smooth():
        return _truncated(low, high, z)


def _both_sides(x: Array) -> tuple[Array, Array]:
    """Φ(x) and Φ(−x), for the work of one."""
    tail = _cdf(jnp.where(x > 0, -x, x))
    return jnp.where(x > 0, 1 - tail, tail), jnp.where(x > 0, tail, 1 - tail)


@jax.custom_jvp
@jax.jit
def _truncated(low: Array, high: Array, z: Array) -> tuple[Array, Array]:
    (below, past_low), (to_high, above), (up, down) = map(_both_sides, (low, high, z))
    width = jnp.where(low > 0, past_low - above, to_high - below)
    # Counting from whichever end is nearer keeps both tails accurate.
    below, above = below + width * up, above + width * down
    x = jnp.where(below < above, -1.0, 1.0) * _upper_quantile(jnp.minimum(below, above))
    return jnp.clip(x, low, high), width


@_truncated.defjvp
def _truncated_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """From `Φ(x) = Φ(low) Φ(−z) + Φ(high) Φ(z)`."""
    (low, high, z), (d_low, d_high, d_z) = primals, tangents
    (x, width), (up, down) = _truncated(*primals), _both_sides(z)
    at_low, at_high, tiny = pdf(low), pdf(high), np.finfo(x.dtype).tiny
    scale = jnp.where(width > tiny, 1 / jnp.maximum(pdf(x), tiny), 0.0)
    d_x = (scale * at_low * down) * d_low + (scale * at_high * up) * d_high
    return (x, width), (d_x + (scale * width * pdf(z)) * d_z, at_high * d_high - at_low * d_low)


def _upper_quantile(p: Float[Array, "..."]) -> Float[Array, "..."]:
    """−Φ⁻¹(p), for `p` up to 1/2."""
    s = jnp.sqrt(-2 * jnp.log(jnp.maximum(p, np.finfo(p.dtype).tiny))) - math.sqrt(math.log(4))
    return s * _rational(_UPPER_QUANTILE, s)
