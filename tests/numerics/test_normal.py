import jax
import mpmath
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxsdmc.numerics import elementary
from jaxsdmc.numerics.normal import FAR, cdf, mass, normal_from_bits, truncated, truncated_with_mass

EDGES = np.unique(np.geomspace(1, 2**31, 200).astype(np.int64)) - 1
WORDS = np.concatenate([EDGES, 2**32 - 1 - EDGES]).astype(np.uint32)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 2e-10), (False, 3e-6)])
def test_quantile_matches_mpmath_to_the_last_word(x64, tolerance):
    with mpmath.workdps(30):
        exact = [
            float(2**0.5 * mpmath.erfinv(mpmath.mpf(2 * int(w) + 1) / 2**32 - 1)) for w in WORDS
        ]
    with jax.enable_x64(x64):
        np.testing.assert_allclose(normal_from_bits(WORDS), exact, atol=tolerance, rtol=0)


def test_cdf_keeps_its_relative_accuracy_in_the_tail():
    x = np.linspace(-37, 9, 400)
    exact = np.array([float(mpmath.ncdf(each)) for each in x])
    assert (np.abs(cdf(x) / exact - 1) < 1e-14 * (1 + x**2 / 20)).all()


def test_cdf_has_exact_derivatives_at_zero():
    assert jax.grad(cdf)(0.0) == pytest.approx((2 * np.pi) ** -0.5, rel=1e-15)
    assert jax.grad(jax.grad(cdf))(0.0) == 0


def test_far_intervals_do_not_cancel():
    low, high = np.array([9.0, -10.0, 20.0]), np.array([10.0, -9.0, FAR])
    exact = [float(mpmath.ncdf(-9) - mpmath.ncdf(-10))] * 2 + [float(mpmath.ncdf(-20))]
    np.testing.assert_allclose(mass(low, high), exact, rtol=1e-12)
    median = truncated(low, high, np.zeros(3))
    np.testing.assert_allclose(mass(low, median), np.divide(exact, 2), rtol=1e-9)


def test_elementary_functions():
    x, angle = np.geomspace(2.0**-33, 1, 5000), np.linspace(-np.pi / 2, np.pi / 2, 5000)
    np.testing.assert_allclose(elementary.log(x), np.log(x), rtol=1e-11)
    np.testing.assert_allclose(elementary.sine(angle), np.sin(angle), atol=5e-11, rtol=0)
    np.testing.assert_allclose(elementary.cosine(angle), np.cos(angle), atol=5e-11, rtol=0)


def test_the_truncated_quantile_is_accurate_far_into_the_tails():
    z = np.linspace(-37, 37, 501)
    np.testing.assert_allclose(truncated(-FAR, FAR, z), z, rtol=1e-13, atol=1e-14)


def test_the_truncated_normal_has_right_derivatives():
    low, high, z = np.array([[-1.0, 0.0, 5.0, -FAR], [0.5, FAR, 6.0, 0.0], [0.0, -2.0, 1.0, 3.0]])
    check_grads(jax.jit(truncated_with_mass), (low, high, z), order=2, modes=["fwd"])
