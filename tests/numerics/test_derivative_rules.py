"""Each rule that is written by hand, against stock autodiff, in first and second order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

from jaxsdmc.models.square_root import ClippedSquare, Reversion
from jaxsdmc.numerics import elementary
from jaxsdmc.numerics.normal import FAR, cdf
from jaxsdmc.numerics.preaccumulation import preaccumulated, recomputed
from jaxsdmc.numerics.roots import single_crossing


@pytest.fixture(params=[True, False], ids=["64 bits", "32 bits"])
def rtol(request):
    with jax.enable_x64(request.param):
        yield 1e-8 if request.param else 2e-3


def assert_same_derivatives(fn, stock, points, rtol, atol=1e-30):
    def orders(f):
        """The value, the gradient, and the Hessian times a vector."""
        first = jax.value_and_grad(f)
        return jax.jit(jax.vmap(lambda x: jax.tree.leaves(jax.jvp(first, [x], [1 + x / 99]))))

    points = jnp.asarray(np.array(points, float))
    for found, expected in zip(orders(fn)(points), orders(stock)(points), strict=True):
        np.testing.assert_allclose(found, expected, rtol, atol, equal_nan=False)


def test_cdf(rtol):
    assert_same_derivatives(cdf, norm.cdf, [-FAR, -10, -1, 0, 1e-9, 3, FAR], rtol)
    assert cdf(jnp.array([-np.inf, -1e30, 1e30, np.inf])).tolist() == [0, 0, 1, 1]


def test_log(rtol):
    assert_same_derivatives(elementary.log, jnp.log, [1e-9, 0.5**0.5, 1, 2**0.5, 1e9], rtol)


@pytest.mark.parametrize("coefficients", [(2.0, -3.0), (1.0, -2.0, 0.5, 3.0)])
def test_fixed_polynomial(coefficients):
    assert_same_derivatives(
        lambda x: elementary.fixed_polynomial(coefficients, x),
        lambda x: jnp.polyval(jnp.array(coefficients[::-1]), x),
        [-2, 0, 0.3],
        rtol=1e-13,
    )


def test_preaccumulation_stores_the_partial_derivatives_alone():
    def fn(x, y):
        return jnp.tanh(jnp.sin(x) * jnp.exp(x * y))

    x = jnp.linspace(0.0, 1.0, 7)

    def stored(f, *moving):
        return sum(leaf.shape == x.shape for leaf in jax.tree.leaves(jax.vjp(f, *moving)[1]))

    assert stored(preaccumulated(fn), x, x + 1) == 2 < stored(fn, x, x + 1)
    assert stored(lambda y: preaccumulated(fn)(x, y), x) == 1


def test_the_square_root_step(rtol):
    @recomputed
    def step(x):
        v, noise, z, slope = x
        return sum(Reversion(0.9, 0.004, 0.1).tilted_step(v, noise, z, slope))

    def stock(x):
        v, noise, z, slope = x
        mean = 0.9 * v + 0.004
        found = ClippedSquare.matching(noise * jnp.sqrt(0.9 * v + 0.002) / mean)
        return mean * found.draw(z) + found.log_tilt(slope * mean, z)

    # A usual step, one from 0, one into the atom at 0, and one whose tilt is clipped.
    points = [[0.04, 0.1, 0.5, -2], [0, 0.3, 2, -1], [0.001, 0.5, -1, 1], [0.04, 0.5, 1, 90]]
    assert_same_derivatives(step, stock, points, rtol, atol=rtol)


def test_a_root_moves_only_where_it_is_in_reach(rtol):
    def root(x):
        return single_crossing(*x).root

    def stock(x):
        return (jnp.log(-x[0] / x[1]) - x[2]) / x[3]

    crossing = [[-2, 1, 0.1, 0.3], [2, -1, 0.1, 0.3], [-1, 1, 0, -0.2]]
    assert_same_derivatives(root, stock, crossing, rtol)
    # No slope, with and without a tie; signs that agree; no weight; a root past FAR.
    always = [[-1, 1, 0, 0], [-1, 1, 1e-7, 0], [1, 1, 0, 0.3], [0, 0, 0, 0.3], [-1, 1, 9, 0.01]]
    never = [[-1, 1, -1e-7, 0], [1, -1, 1e-7, 0], [-1, 0, 0, 0.3], [-1, 1, -9, 0.01]]
    assert_same_derivatives(root, lambda x: 0 * x[0] - FAR, always, rtol)
    assert_same_derivatives(root, lambda x: 0 * x[0] + FAR, never, rtol)


def test_a_strict_condition_fails_on_a_tie():
    ties = np.array([[-1.0, 1, 0, 0], [1, -1, 0, 0], [0, 0, 0, 0.3]]).T
    for strict, length in ((False, 2 * FAR), (True, 0)):
        low, high = single_crossing(*ties, strict).ends()
        np.testing.assert_array_equal(high - low, length)
