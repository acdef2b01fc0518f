import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from tests.judging import assert_matches
from tests.references import case


def within_gain(gain, plain_variance, samples):
    return (plain_variance / gain / samples) ** 0.5


def test_an_asian_written_as_a_function_gains_as_the_built_in_one_does(key):
    model, product, value, accuracy, _ = case("asian_k50")
    payoff = sd.Payoff(lambda s: jnp.maximum(s.mean() - 50, 0), np.asarray(product.times))
    found = sd.price(model, payoff, key, samples=2**14)
    assert found.method.startswith("Preintegrated")
    assert_matches(found, value, within_gain(1e6, 37, 2**14), accuracy)


def test_a_far_strike_is_priced_to_a_thousandth(key):
    model, product, value, accuracy, _ = case("asian_far_k120")
    assert_matches(sd.price(model, product, key, samples=2**16), value, 1e-3 * value, accuracy)


def test_a_lookback_is_hedged_and_its_plan_stays_unbiased_elsewhere(key):
    model, product, value, accuracy, _ = case("lookback_64")
    found = sd.price(model, product, key, samples=2**16)
    assert found.method.startswith("Hedged")
    assert_matches(found, value, within_gain(300, 59, 2**16), accuracy)

    stale = sd.plan(sd.BlackScholes(20, -0.1, 0.8), product, key)
    assert_matches(sd.price(model, product, key, method=stale, samples=2**16), value, 0.01)


def test_a_basket_of_volatile_assets_keeps_its_tails_in_hand(key):
    model, product, value, accuracy, _ = case("basket_krekel_k150")
    assert_matches(sd.price(model, product, key, samples=2**16), value, 1e-3, accuracy)


def test_a_written_digital_has_the_delta_of_the_built_in_one(key):
    model, _, _, _, greeks = case("digital_k105")
    payoff = sd.Payoff(lambda s: jnp.where(s[-1] > 105, 1.0, 0.0), [0.5])
    slopes = jax.jit(jax.grad(lambda m: sd.price(m, payoff, key, samples=64).value))(model)
    assert slopes.spot == pytest.approx(greeks["delta"], rel=1e-5)


def test_the_direction_crosses_a_boundary_that_the_amount_runs_along(key):
    model = sd.BlackScholes([50, 50], 0.0, 0.3)
    payoff = sd.Payoff(lambda s: (s[0, 0] > s[0, 1]) * s.sum(), [1])
    first, second = sd.plan(model, payoff, key).directions[0]
    assert abs(first - second) > 0.1
    assert_matches(sd.price(model, payoff, key, samples=2**14), 50, within=0.02)


def test_a_rare_event_with_no_boundary_gets_importance_sampling(key):
    found = sd.expectation(lambda z: 1.0 * ((z > 2.5).sum() == 2), 2, key, samples=2**14)
    truth = stats.norm.sf(2.5) ** 2
    assert found.method.startswith("ImportanceSampling")
    assert_matches(found, truth, within=0.02 * truth)
