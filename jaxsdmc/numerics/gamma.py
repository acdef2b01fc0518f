"""The gamma quantile, as a smooth function of the shape and of a standard normal.

It is a known approximation times a correction, which is a polynomial in two variables that is
fitted to SciPy's quantile on first use. Summing over the shape's variable does not involve the
normal, so a sample costs one polynomial, and autodiff gives derivatives of every order.
"""

import math
from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.elementary import polynomial
from jaxsdmc.numerics.normal import cdf
from jaxsdmc.numerics.types import Array

_SPLIT = 4.0  # shapes below this are small
_REACH = 8.0  # normals are cut off here
_LOWEST = -40.0  # the log of the least quantile: a smaller one only endangers derivatives
_TERMS = (20, 28)  # in the shape's variable, and in the normal's
_SQUEEZE = 2.6  # 1 / sqrt(1 + x / 2) times this spans 2, for 0 ≤ x ≤ 35


def log_gamma_quantile(shape: Float[Array, " n"], z: Float[Array, " n"]) -> Float[Array, " n"]:
    """The log of the quantile at Φ(z) of the gamma distribution with this shape and scale 1."""
    with smooth():
        z = jnp.clip(z, -_REACH, _REACH)
        small = shape < _SPLIT
        low, high = jnp.where(small, shape, _SPLIT), jnp.where(small, _SPLIT, shape)

        # For a small shape the cdf is close to (1 − exp(−x))^shape, in both tails.
        power = jnp.minimum(jnp.log1p(cdf(-z) / cdf(z)) / low, -_LOWEST)
        near = jnp.log1p(1 / jnp.expm1(power))
        # For a large shape the distribution is close to lognormal.
        spread = high**-0.5

        small_table, large_table = (
            list(table[..., None].astype(z.dtype)) for table in (_small_table(), _large_table())
        )
        coefficients = jnp.where(
            small,
            polynomial(small_table, 2 * low / _SPLIT - 1),
            polynomial(large_table, 2 * math.sqrt(_SPLIT) * spread - 1) * spread,
        )
        x = jnp.where(small, 1 - _SQUEEZE * (1 - (1 + near / 2) ** -0.5), z / _REACH)
        return jnp.log(jnp.where(small, near, high)) + polynomial(list(coefficients), x)


@cache
def _small_table() -> Float[np.ndarray, "rows terms"]:
    def correction(row: np.ndarray, x: np.ndarray) -> np.ndarray:
        shape = (row + 1) * _SPLIT / 2
        near = 2 * ((1 - (1 - x) / _SQUEEZE) ** -2 - 1)
        log_below = -shape * np.log1p(1 / np.expm1(near))
        return np.log(_quantile(shape, np.exp(log_below), -np.expm1(log_below)) / near)

    return _interpolate(correction)


@cache
def _large_table() -> Float[np.ndarray, "rows terms"]:
    from scipy.special import ndtr  # slow to import, and most runs never need it

    def correction(row: np.ndarray, x: np.ndarray) -> np.ndarray:
        # Past a shape of 1e5 SciPy's lower tail loses digits, so no node comes that close to 0.
        spread = (row + 1) / (2 * math.sqrt(_SPLIT))
        quantile = _quantile(spread**-2, ndtr(_REACH * x), ndtr(-_REACH * x))
        return np.log(quantile * spread**2) / spread

    return _interpolate(correction, least=-0.985)


def _quantile(shape: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    from scipy.special import gammainccinv, gammaincinv

    return np.where(below < above, gammaincinv(shape, below), gammainccinv(shape, above))


def _interpolate(
    fn: Callable[[np.ndarray, np.ndarray], np.ndarray], least: float = -1.0
) -> Float[np.ndarray, "rows terms"]:
    """The polynomial through a function at Chebyshev nodes, in rows no lower than `least`."""
    rows, columns = map(chebyshev.chebpts1, _TERMS)
    rows = least + (rows + 1) * (1 - least) / 2
    left, right = (np.vander(x, increasing=True) for x in (rows, columns))
    return np.linalg.solve(right, np.linalg.solve(left, fn(rows[:, None], columns)).T).T
