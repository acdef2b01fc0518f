import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim
from jaxsdmc.methods.martingale_control import extremes
from tests.judging import MODEL, TIMES, assert_matches, black
from tests.references import case


def within_gain(gain, plain_variance, samples):
    return (plain_variance / gain / samples) ** 0.5


def test_an_asian_written_as_a_function_gains_as_the_built_in_one_does(key):
    model, product, value, accuracy, _ = case("asian_k50")
    payoff = sd.Payoff(lambda s: jnp.maximum(s.mean() - 50, 0), np.asarray(product.times))
    found = sd.price(model, payoff, key, samples=2**14)
    assert found.method.startswith("Preintegrated")
    assert_matches(found, value, within_gain(1e6, 37, 2**14), accuracy)


def test_a_lookback_gets_a_martingale_control_and_its_plan_stays_unbiased_elsewhere(key):
    model, product, value, accuracy, _ = case("lookback_64")
    found = sd.price(model, product, key, samples=2**16)
    assert found.method.startswith("MartingaleControl")
    assert_matches(found, value, within_gain(300, 59, 2**16), accuracy)

    stale = sd.plan(sd.BlackScholes(20, -0.1, 0.8), product, key)
    assert_matches(sd.price(model, product, key, method=stale, samples=2**16), value, 0.01)


def test_a_basket_of_volatile_assets_keeps_its_tails_in_hand(key):
    model, product, value, accuracy, _ = case("basket_krekel_k150")
    assert_matches(sd.price(model, product, key, samples=2**16), value, 1e-3, accuracy)


def test_the_direction_crosses_a_boundary_that_the_amount_runs_along(key):
    model = sd.BlackScholes([50, 50], 0.0, 0.3)
    payoff = sd.Payoff(lambda s: (s[0, 0] > s[0, 1]) * s.sum(), [1])
    rows = sd.plan(model, payoff, key).directions
    np.testing.assert_allclose(rows @ rows.T, np.eye(2), atol=1e-8)
    first, second = rows[0]
    assert abs(first - second) > 0.1
    assert_matches(sd.price(model, payoff, key, samples=2**14), 50, within=0.02)


def test_a_rare_event_with_no_boundary_gets_importance_sampling(key):
    found = sd.expectation(lambda z: 1.0 * ((z > 2.5).sum() == 2), 2, key, samples=2**14)
    truth = stats.norm.sf(2.5) ** 2
    assert found.method.startswith("ImportanceSampling")
    assert_matches(found, truth, within=0.02 * truth)


def test_a_payoff_on_one_line_is_preintegrated_and_its_plan_stays_unbiased_elsewhere(key):
    option = sd.Asian(50, TIMES, average="geometric")
    deviation = 0.3 * np.minimum.outer(TIMES, TIMES).mean() ** 0.5
    truth = black(
        50 * np.exp(0.005 * TIMES.mean() + deviation**2 / 2), 50, deviation, np.exp(-0.05)
    )
    found = sd.price(MODEL, option, key, samples=2**15)
    assert found.method == "Preintegrated(VarianceScaledSobol(Gradients))"
    assert_matches(found, truth, within=1e-5)

    stale = sd.plan(sd.BlackScholes(50, 0.05, sd.Curve([0.3, 1], [0.1, 0.5])), option, key)
    assert stale.name == found.method
    assert_matches(sd.price(MODEL, option, key, method=stale, samples=2**15), truth, within=0.02)


def test_a_first_date_is_not_taken_for_an_extreme():
    dates = sd.grid(1, 32)
    first_passage = sd.Payoff(lambda s: s[jnp.where(s > 55, jnp.arange(32), 31).min()], dates)
    assert extremes(Claim(MODEL, first_passage)) == ()
    assert extremes(Claim(MODEL, sd.Payoff(lambda s: s.min(), dates))) == (-1,)


def test_early_exercise_is_sampled_as_a_discontinuity(key):
    bermudan = sd.Bermudan(sd.European(50, 1, "put"), TIMES)
    assert sd.plan(MODEL, bermudan, key).name == "Exercising(Sobol(BrownianBridge))"
