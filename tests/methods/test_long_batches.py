"""Under a caller's `jit`, jaxlib 0.10.2 miscompiles matrix products over long batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

import jaxsdmc as sd
from tests.judging import assert_matches

SAMPLES = 2**19  # batches of 2^15
MATRIX = np.array([[1, 0, 0], [0.5, 1, 0], [0.2, 0.3, 1]])
BASKET = sd.Basket(50.0, 1.0, [0.3, 0.3, 0.4])


@pytest.mark.parametrize("method", [sd.MomentMatching(), sd.Weighted()], ids=["moments", "weights"])
def test_a_product_that_is_summed_has_the_right_mean_under_jit(method, key):
    def f(z):
        return jnp.exp(0.3 * (MATRIX @ z)).sum() * z[0]

    plan = sd.plan(sd.Integrand(f, 3), key, method=method)
    found = jax.jit(lambda key: sd.expectation(f, 3, key, method=plan, samples=SAMPLES))(key)
    truth = 0.3 * MATRIX[:, 0] @ np.exp(0.045 * (MATRIX**2).sum(axis=1))  # by Stein's lemma
    assert_matches(found, truth, within=0.005)


def longest_product(jaxpr):
    own = [
        max(step.outvars[0].aval.shape, default=0)
        for step in jaxpr.eqns
        if step.primitive.name == "dot_general"
    ]
    return max([0, *own, *map(longest_product, core.subjaxprs(jaxpr))])


def market(vol=0.3):
    return sd.BlackScholes([50.0] * 3, 0.05, vol, correlation=0.3)


@pytest.mark.parametrize("method", [sd.MomentMatching(), sd.Weighted()], ids=["moments", "weights"])
def test_no_derivative_holds_a_long_product(method, key):
    plan = sd.plan(market(), BASKET, key, method=method)
    vega = jax.grad(
        lambda vol: sd.price(market(vol), BASKET, key, method=plan, samples=SAMPLES).value
    )
    assert 0 < longest_product(jax.make_jaxpr(vega)(0.3).jaxpr) <= 2**14


def test_many_simulated_paths_hold_no_long_product_and_extend_the_few(key):
    def paths(key, count=20_000):
        return sd.simulate(market(), [1.0], key, paths=count)

    assert 0 < longest_product(jax.make_jaxpr(paths)(key).jaxpr) <= 2**14
    np.testing.assert_allclose(paths(key)[:2], paths(key, 2), rtol=1e-12)
