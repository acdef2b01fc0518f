import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxsdmc.numerics.gamma import log_gamma_quantile
from jaxsdmc.numerics.poisson import poisson_quantile


def with_normals(parameters, reach):
    return (each.ravel() for each in np.meshgrid(parameters, np.linspace(-reach, reach, 200)))


def gamma_quantile(shape, z):
    lower = special.gammaincinv(shape, special.ndtr(z))
    return np.where(z < 0, lower, special.gammainccinv(shape, special.ndtr(-z)))


@pytest.mark.parametrize(("wide", "rtol"), [(True, 1e-8), (False, 1e-4)], ids=["64", "32"])
def test_the_gamma_quantile_and_its_derivative_in_the_shape(wide, rtol):
    shape, z = with_normals([1e-5, 1e-3, 0.02, 0.5, 1, 3.99, 4.01, 30, 1e4], 6.5)
    with jax.enable_x64(wide):
        along = jax.jit(lambda a, z: jax.jvp(lambda a: log_gamma_quantile(a, z), (a,), (a,)))
        logs, slopes = map(np.asarray, along(shape, z))
    up, down = (gamma_quantile(shape * (1 + step), z) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(np.exp(logs), gamma_quantile(shape, z), rtol, atol=1e-15)
    np.testing.assert_allclose(np.exp(logs) * slopes, (up - down) / 2e-5, 100 * rtol, atol=1e-12)


@pytest.mark.parametrize(("wide", "reach"), [(True, 5.5), (False, 3)], ids=["64", "32"])
def test_the_poisson_quantile(wide, reach):
    mean, z = with_normals([1e-300, 1e-6, 0.02, 0.5, 4, 50, 1000], reach)
    with jax.enable_x64(wide):
        counts = np.asarray(jax.jit(poisson_quantile)(mean, z))
    np.testing.assert_array_equal(counts, stats.poisson.ppf(special.ndtr(z), mean))
