import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim
from jaxsdmc.methods.preintegration.entries import steps_read
from jaxsdmc.methods.preintegration.method import PreintegratedPlan, for_one_point, preintegrated
from jaxsdmc.methods.sobol import SobolPlan
from tests.judging import ASIAN, MODEL, assert_agree, assert_matches, black
from tests.references import case

BASKET = sd.Basket(100, 1, [1, 1])


def pair(correlation, vols=(0.4, 0.3)):
    return sd.BlackScholes([50, 50], 0.0, list(vols), correlation=correlation)


def test_a_direction_is_tilted_until_the_condition_crosses_once(key):
    model = pair(-0.8, (0.5, 0.2))
    plan = sd.plan(model, BASKET, key)
    slopes = np.linalg.cholesky([[1, -0.8], [-0.8, 1]]) @ plan.directions[0]
    assert (slopes > 0).all()
    plain = sd.price(model, BASKET, key, method=sd.Plain(), samples=2**20)
    assert_agree(sd.price(model, BASKET, key, method=plan, samples=2**14), plain, within=0.02)


def test_a_plan_made_elsewhere_stays_unbiased_where_the_condition_crosses_twice(key):
    def paid(z):
        basket = 50 * np.exp(0.4 * z - 0.08) + 50 * np.exp(-0.3 * z - 0.045)
        return max(basket - 100, 0) * stats.norm.pdf(z)

    exact = integrate.quad(paid, -9, 9, limit=200)[0]
    plan = sd.plan(pair(0.5), BASKET, key)
    assert_matches(
        sd.price(pair(-1.0), BASKET, key, method=plan, samples=2**16), exact, within=0.01
    )

    traced = jax.jit(lambda rho: sd.price(pair(rho), BASKET, key, method=plan, samples=2**16))
    assert_matches(traced(-1.0), exact, within=0.01)


@pytest.mark.parametrize(
    ("inner", "within"),
    [(sd.Plain(), 1e-2), (sd.Sobol(sd.ActiveSubspace()), 2e-4)],
    ids=["Plain", "Sobol"],
)
def test_any_inner_method_and_any_direction_give_the_price(inner, within, key):
    model, product, value, accuracy, _ = case("asian_levy_first1m_n12")
    method = sd.Preintegrated(inner, direction=np.linspace(1, 0.5, 12))
    assert_matches(
        sd.price(model, product, key, method=method, samples=2**14), value, within, accuracy
    )


def test_many_dates_run_through_the_model(key):
    found = sd.price(
        MODEL, sd.Barrier(sd.European(50, 1), sd.grid(1, 300), upper=1e4), key, samples=2**12
    )
    assert_matches(
        found, black(50 * np.exp(0.05), 50, 0.3, np.exp(-0.05)), within=1e-6, accuracy=1e-9
    )


def test_the_quadratic_control_cuts_the_error(key):
    with_it, without = (
        sd.price(MODEL, ASIAN, key, method=sd.Preintegrated(inner), samples=2**14)
        for inner in (sd.DetrendedSobol(), sd.Sobol(sd.ActiveSubspace()))
    )
    assert_agree(with_it, without, within=1e-4)
    assert with_it.stderr < without.stderr / 2


class EveryStep(sd.Product):
    """Reads the whole path, and not just its own date."""

    maturity: sd.Dates

    def legs(self, path):
        gain = path.values.mean() - 50
        return [sd.Leg(gain, gain)]


def test_the_closed_form_keeps_the_steps_between_dates_if_they_are_read(key):
    model = sd.Heston(50, 0.05, 0.09, 1.5, 0.09, 0.3, -0.5, steps=4)
    assert steps_read(Claim(model, sd.Asian(50, [0.5, 1]))) == (1, 3)
    found = sd.price(model, EveryStep(sd.Dates(1.0)), key, samples=2**12)
    plain = sd.price(model, sd.Asian(50, sd.grid(1, 4)), key, method=sd.Plain(), samples=2**18)
    assert found.method.startswith("Preintegrated")
    assert_agree(found, plain, within=0.02)


def test_a_mixture_needs_no_second_branch_unless_a_sum_has_both_signs(key):
    heston, quarters = sd.Heston(50, 0.05, 0.09, 2, 0.09, 0.4, -0.6, steps=8), sd.grid(1, 4)
    direction = np.tile([1.0, 0.0], 8) / 8**0.5
    fixed, floating = (Claim(heston, sd.Asian(strike, quarters)) for strike in (50, None))
    assert preintegrated(fixed, direction).is_regular
    assert not preintegrated(fixed, direction * np.cos(np.arange(16))).crosses_once
    assert not preintegrated(floating, direction).crosses_once

    plan = PreintegratedPlan(SobolPlan(), direction)
    assert for_one_point(plan, fixed).vouched
    assert for_one_point(plan, floating) is plan
    plain = sd.price(heston, sd.Asian(50, quarters), key, method=sd.Plain(), samples=2**18)
    assert_agree(sd.price(heston, sd.Asian(50, quarters), key, method=plan), plain, within=0.02)
