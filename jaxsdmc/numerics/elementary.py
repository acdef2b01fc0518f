"""Elementary functions on the ranges that random numbers need, in forms that vectorise."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jax import lax
from jaxtyping import Float
from numpy.polynomial import Chebyshev, Polynomial

from jaxsdmc.numerics.types import Array


def polynomial(
    coefficients: Sequence[float | Array], x: Float[Array, "..."]
) -> Float[Array, "..."]:
    """Horner's rule, with the constant first."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def fixed_polynomial(
    coefficients: tuple[float, ...], x: Float[Array, "..."]
) -> Float[Array, "..."]:
    """`polynomial`, with a derivative that is one too, and so needs no partial sums stored."""
    return polynomial(coefficients, x) if len(coefficients) > 1 else 0 * x + coefficients[0]


@fixed_polynomial.defjvp
def _fixed_polynomial_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    derivative = tuple(k * each for k, each in enumerate(coefficients))[1:] or (0.0,)
    slope = fixed_polynomial(derivative, *primals)
    return fixed_polynomial(coefficients, *primals), tangents[0] * slope


def _economised(series: list[float], reach: float, degree: int) -> list[float]:
    """Chebyshev economisation of a Taylor series on `[0, reach]`, to the given degree."""
    shortened = Polynomial(series).convert(domain=[0, reach], kind=Chebyshev).truncate(degree + 1)
    return list(map(float, shortened.convert(kind=Polynomial).coef))


# Polynomials in the square of the argument. Each is accurate to 5e-11 or better.
_ARTANH = _economised([2 / (2 * k + 1) for k in range(12)], reach=0.03, degree=4)
_SINE = _economised([(-1) ** k / math.factorial(2 * k + 1) for k in range(12)], 2.47, degree=5)
_COSINE = _economised([(-1) ** k / math.factorial(2 * k) for k in range(12)], 2.47, degree=6)

_ROOT_HALF = 0x3F3504F3  # the bits of √½ in float32


@jax.custom_jvp
@jax.jit
def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm of a positive number within the range of float32."""
    exponent = (lax.bitcast_convert_type(x.astype(np.float32), np.int32) - _ROOT_HALF) >> 23
    power = lax.bitcast_convert_type((exponent + 127) << 23, np.float32).astype(x.dtype)
    ratio = (x - power) / (x + power)
    return exponent.astype(x.dtype) * math.log(2) + ratio * polynomial(_ARTANH, ratio * ratio)


log.defjvps(lambda tangent, _, x: tangent / x)


def sine(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """For |x| ≤ π/2."""
    return x * polynomial(_SINE, x * x)


def cosine(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """For |x| ≤ π/2."""
    return polynomial(_COSINE, x * x)
