"""The default on notes: piecewise and systematic preintegration, and the choice by efficiency."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim
from jaxsdmc.methods.preintegration.piecewise import is_piecewise
from jaxsdmc.methods.preintegration.systematic import Systematic
from tests.judging import assert_agree, assert_errors_match_spread, assert_matches
from tests.products.notes import NOTES

TIMES = sd.grid(1.0, 6)
BRIDGE = sd.Sobol(sd.BrownianBridge())
# The standard errors of Sobol points on the bridge at 2^15 samples, over the root of a least gain.
WITHIN = {"Phoenix": 5.7e-4 / 4**0.5, "TARF": 3.2e-4 / 50**0.5, "range accrual": 2.3e-4 / 80**0.5}


def market(spot=100.0, vol=0.25):
    return sd.BlackScholes(spot, 0.03, vol)


def above(level, spot=100.0):
    """The discounted chance of a price above the level, summed over the dates."""
    deviations = 0.25 * np.sqrt(np.asarray(TIMES))
    distances = np.log(spot / level) + (0.03 - 0.25**2 / 2) * np.asarray(TIMES)
    return np.exp(-0.03) * stats.norm.cdf(distances / deviations).sum()


DIGITALS = sd.Payoff(lambda s: (s > 105).sum(), TIMES)
SORTED = sd.Payoff(lambda s: (jnp.sort(s) > 105).sum(), TIMES)  # the same, with no piecewise form
DELTA = (above(105, 100.01) - above(105, 99.99)) / 0.02


@pytest.mark.parametrize(
    ("note", "way"),
    [
        ("Phoenix", "built in"),
        ("Phoenix", "26 legs"),
        ("TARF", "built in"),
        ("TARF", "scan"),
        ("range accrual", "built in"),
    ],
)
def test_a_note_has_its_value_and_a_fraction_of_the_bridges_variance(note, way, key):
    model, value, accuracy, ways = NOTES[note]
    assert_matches(sd.price(model, ways[way], key, samples=2**15), value, WITHIN[note], accuracy)


@pytest.mark.parametrize("method", [sd.Auto(), Systematic(8)], ids=["piecewise", "systematic"])
def test_error_bars_are_true_and_a_plan_is_unbiased_elsewhere(method, key):
    plan = sd.plan(market(80.0, 0.6), DIGITALS, key, method=method)
    keys = jax.random.split(key, 100)
    runs = [sd.price(market(), DIGITALS, each, method=plan, samples=2**13) for each in keys]
    assert_errors_match_spread(runs)
    intervals = np.array([each.interval() for each in runs])
    misses = ((above(105) < intervals[:, 0]) | (above(105) > intervals[:, 1])).sum()
    assert stats.binom.sf(misses - 1, len(runs), 0.05) > 1e-3
    values = np.array([each.value for each in runs])
    assert abs(values.mean() - above(105)) < 4 * values.std() / 10 < 5e-4


def test_a_sum_of_digitals_has_a_pathwise_delta(key):
    found = sd.greeks(market(), DIGITALS, key, which="delta", samples=2**13).delta
    assert found.method.startswith("pathwise")
    assert_matches(found, DELTA, within=1e-3 * DELTA)


def test_a_searched_root_carries_its_derivative(key):
    tarf = sd.TARF(100.0, TIMES, 30.0, final="none")
    found = sd.greeks(market(), tarf, key, which="delta", samples=2**14).delta
    up, down = (sd.price(market(100 + h), tarf, key, method=BRIDGE) for h in (0.5, -0.5))
    bumped = up.replicates - down.replicates
    assert found.method.startswith("pathwise")
    assert_matches(found, bumped.mean(), within=1e-3, accuracy=bumped.std() + 2e-4)


def test_where_the_pieces_are_wrong_the_price_is_right_and_the_derivative_is_not_given(key):
    # The sum crosses its level twice, which the pieces presume it does not.
    straddles = sd.Payoff(lambda s: (abs(s - 100).cumsum() > 25).sum(), TIMES)
    assert is_piecewise(Claim(market(), straddles))
    plan = sd.plan(market(), straddles, key, method=sd.Preintegrated(sd.Sobol()))

    def price(spot, method=plan):
        return sd.price(market(spot), straddles, key, method=method, samples=2**15)

    assert_agree(price(100.0), price(100.0, BRIDGE), within=0.02)
    assert np.isnan(jax.grad(lambda spot: price(spot).value)(100.0))


def test_a_payoff_with_no_pieces_gets_systematic_points_and_the_plan_says_why(key):
    plan = sd.plan(market(), SORTED, key)
    assert plan.name.startswith("Systematic")
    assert {"Sobol", "Sobol(BrownianBridge)"} < set(plan.candidates)
    assert "least variance times work" in repr(plan)
    assert "Sobol: variance" in repr(plan)
    found = sd.price(market(), SORTED, key, samples=2**13)
    assert_matches(found, above(105), within=2e-3)
    again = sd.price(market(), SORTED, key, method=plan, samples=2**13)
    assert (again.value, again.evaluations) == (found.value, found.evaluations)


def test_sobol_points_are_chosen_where_nothing_repays_its_work(key):
    cliquet = sd.Cliquet(np.arange(7) / 6, local_floor=-0.02, local_cap=0.03)
    assert sd.plan(market(), cliquet, key).name == "Sobol"


def test_a_rare_payoff_keeps_the_derived_method(key):
    class Far(sd.Product):
        dates: sd.Dates

        def legs(self, path):
            return [sd.Leg(1 / 9, path.at(self.dates)[-1] - 400) for _ in range(9)]

    found = sd.price(market(), Far(sd.Dates([0.5, 1.0])), key, samples=2**13)
    truth = np.exp(-0.03) * stats.norm.cdf((np.log(1 / 4) + 0.03) / 0.25 - 0.125)
    assert_matches(found, truth, within=0.01 * truth)


def test_a_plan_that_was_chosen_for_its_price_takes_derivatives_from_the_derived_method(key):
    class Digitals(sd.Product):
        dates: sd.Dates

        def legs(self, path):
            return [sd.Leg(0.5, price - 105) for price in path.at(self.dates) for _ in range(2)]

    product = Digitals(sd.Dates(TIMES))
    plan = sd.plan(market(), product, key)
    assert plan.name.startswith("Systematic")

    def price(spot):
        return sd.price(market(spot), product, key, method=plan, samples=2**13).value

    value, delta = jax.jit(jax.value_and_grad(price))(100.0)
    np.testing.assert_allclose(value, price(100.0), rtol=1e-10)
    np.testing.assert_allclose(delta, DELTA, rtol=5e-3)
