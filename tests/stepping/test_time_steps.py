"""Bias, the choice of steps, Richardson and Multilevel, where Euler's bias is known exactly."""

import jax
import numpy as np
import pytest

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim
from jaxsdmc.stepping import selection
from jaxsdmc.stepping.refinement import coarsened, depth, first_try, halved, thinned
from tests.judging import assert_errors_match_spread, assert_matches
from tests.references import case

FORWARD = sd.Payoff(lambda path: path[-1], [1.0])


def growth(mu=1.0, vol=0.3, steps=None):
    coefficients = (lambda t, x, p: p[0] * x, lambda t, x, p: p[1] * x)
    return sd.SDE(1.0, *coefficients, (mu, vol), steps=steps, scheme=sd.Euler())


def euler_mean(steps, mu=1.0):
    return (1 + mu / steps) ** steps


def test_given_steps_define_the_model(key):
    estimate = sd.price(growth(steps=64), FORWARD, key, method=sd.Plain(), samples=2**16)
    assert_matches(estimate, euler_mean(64), within=4e-3)
    assert estimate.bias == 0


@pytest.mark.parametrize(
    ("budget", "work"), [({"samples": 2**15}, (4, 4)), ({"tol": 4e-3}, (1.5, 3))]
)
def test_steps_are_chosen_to_keep_the_bias_below_the_error(budget, work, key):
    """A count is spent twice on each of two step sizes. A tolerance takes pilots and one run."""
    plan = sd.plan(growth(), FORWARD, key, method=sd.Plain(), **budget)
    direct, planned = (
        sd.price(growth(), FORWARD, key, method=method, **budget) for method in (sd.Plain(), plan)
    )
    assert_matches(direct, np.e, within=5e-3)
    assert direct.bias == pytest.approx(euler_mean(plan.steps) - np.e, rel=0.15)
    assert direct.stderr / 10 < abs(direct.bias) < direct.stderr / 2
    assert work[0] <= direct.evaluations / direct.samples <= work[1]
    assert (planned.value, planned.bias) == (direct.value, direct.bias)


def test_a_plan_keeps_its_steps_and_says_when_they_are_too_few(key, compiles):
    plan = sd.plan(growth(mu=0.0), FORWARD, key, method=sd.Plain(), samples=2**15)
    compiles.clear()
    estimate = sd.price(growth(), FORWARD, key, method=plan, samples=2**15)
    assert estimate.bias == pytest.approx(euler_mean(plan.steps) - np.e, rel=0.1)
    assert not estimate.converged
    assert "time-stepping bias" in estimate.reason
    assert not compiles


def test_the_search_gives_up_at_the_most_steps(key, monkeypatch):
    monkeypatch.setattr(selection, "MAX_STEPS", 64)
    estimate = sd.price(growth(), FORWARD, key, method=sd.Plain(), tol=4e-3)
    assert "time-stepping bias" in estimate.reason


def test_more_steps_leave_room_for_fewer_samples(key):
    """So the work of a call is bounded by `max_samples`, whatever its search for steps does."""
    estimate = sd.price(growth(), FORWARD, key, method=sd.Plain(), tol=1e-4, max_samples=2**17)
    assert "tolerance was not met" in estimate.reason or "bias" in estimate.reason
    assert estimate.samples < 2**17


def test_a_bias_within_the_tolerance_is_counted_in_the_error_bar(key):
    estimate = sd.price(growth(vol=1e-3), FORWARD, key, method=sd.Plain(), rtol=0.02)
    assert_matches(estimate, np.e, within=0.02 * np.e)
    assert estimate.bias == pytest.approx(euler_mean(64) - np.e, rel=0.1)
    assert estimate.sampling_stderr < abs(estimate.bias) / 100 < estimate.stderr / 100


def test_a_bias_next_to_rounding_does_not_stop_convergence(key):
    model = sd.ShortRate(sd.CIR(0.03, 0, 0.5, 0.04, 1e-10))
    found = sd.price(model, sd.BondOption(0.9, 1, 2), key, method=sd.Plain(), samples=2**10)
    near, far = (np.exp(-0.04 * t - 0.02 * np.expm1(-0.5 * t)) for t in (1, 2))
    assert_matches(found, far - 0.9 * near, within=1e-7)


def test_a_method_that_is_tied_to_its_normals_keeps_its_steps(key):
    estimate = sd.price(growth(), FORWARD, key, method=sd.Sobol(np.ones(64)), samples=2**12)
    assert estimate.bias == pytest.approx(euler_mean(64) - np.e, rel=0.1)
    assert not estimate.converged


def test_a_loose_tolerance_starts_on_fewer_steps_and_samples(key):
    model, product, value, accuracy, _ = case("heston_asian_ballestra")
    plan = sd.plan(model, product, key, rtol=2e-3)
    direct, planned = (
        sd.price(model, product, key, method=method, rtol=2e-3) for method in (sd.Auto(), plan)
    )
    assert (plan.steps, direct.samples) == (48, 2048)
    assert_matches(direct, value, 0.02, accuracy)
    assert (planned.value, planned.bias) == (direct.value, direct.bias)

    claim = Claim(model, product)
    assert [len(first_try(claim, rtol).times) for rtol in (None, 1e-4, 0.1)] == [96, 96, 48]
    assert len(first_try(Claim(model, sd.European(100, 1)), 0.1).times) == 64


def test_a_method_that_is_tied_to_the_usual_steps_gets_them_at_a_loose_tolerance(key):
    monthly = sd.Payoff(lambda path: path[-1], sd.grid(1.0, 12))
    assert sd.plan(growth(), monthly, key, method=sd.Sobol(np.ones(96)), rtol=0.1).steps == 96


def test_a_traced_call_reports_its_bias(key):
    def price(mu):
        estimate = sd.price(growth(mu), FORWARD, key, method=sd.Plain(), samples=2**15)
        return estimate.value, estimate

    slopes, estimates = jax.jit(jax.vmap(jax.grad(price, has_aux=True)))(np.array([0.0, 1.0]))
    assert estimates.converged.tolist() == [True, False]
    assert estimates.bias[1] == pytest.approx(euler_mean(64) - np.e, rel=0.1)
    np.testing.assert_allclose(slopes, [1, euler_mean(64) / (1 + 1 / 64)], rtol=0.01)


def test_repeated_times_give_the_same_brownian_path_on_longer_steps():
    claim = Claim(sd.Heston(50, 0.05, 0.04, 1, 0.04, 0.8, -0.5), sd.Asian(40, [0, 0.3, 1]))
    z = np.cos(np.arange(claim.dim) ** 2)
    pooled = z.reshape(-1, 4, 2).sum(axis=1).reshape(-1) / 2
    value = jax.jit(Claim.__call__)
    assert depth(claim) == 3
    assert value(coarsened(claim, 2), z) == pytest.approx(value(thinned(claim, 2), pooled))
    np.testing.assert_allclose(coarsened(coarsened(claim)).times, coarsened(claim, 2).times)
    np.testing.assert_allclose(halved(coarsened(claim)).times, coarsened(halved(claim)).times)


def test_richardson_cancels_the_leading_bias(key):
    estimate = sd.price(
        growth(steps=4), FORWARD, key, method=sd.Richardson(sd.Sobol()), samples=2**14
    )
    assert_matches(estimate, 2 * euler_mean(8) - euler_mean(4), within=1e-3)
    assert abs(estimate.value - np.e) < abs(euler_mean(8) - np.e) / 5


def test_multilevel_has_the_mean_of_its_last_level_and_an_honest_error(key):
    model = growth(steps=8)
    plan = sd.plan(model, FORWARD, key, method=sd.Multilevel(sd.Sobol()))
    assert len(plan.level_steps) > 1
    estimate = sd.price(model, FORWARD, key, method=plan, tol=3e-4)
    assert_matches(estimate, euler_mean(8), within=3e-4)
    keys = jax.random.split(key, 32)
    assert_errors_match_spread(
        [sd.price(model, FORWARD, each, method=plan, samples=3000) for each in keys]
    )
    with pytest.raises(ValueError, match="multilevel plan for 8 steps"):
        sd.price(growth(steps=16), FORWARD, key, method=plan)


def test_multilevel_saves_work_and_reports_its_bias(key):
    model, budget = growth(mu=0.2, vol=0.1), {"samples": 2**15}
    plan = sd.plan(model, FORWARD, key, method=sd.Multilevel(), **budget)
    levelled, plain = (
        sd.price(model, FORWARD, key, method=m, **budget) for m in (plan, sd.Plain())
    )
    assert_matches(levelled, np.exp(0.2), within=4e-3)
    assert levelled.bias == pytest.approx(euler_mean(plan.steps, 0.2) - np.exp(0.2), rel=0.5)
    work = levelled.stderr**2 * levelled.samples * plan.work
    assert work < plain.stderr**2 * plain.samples * plan.steps / 8


@pytest.mark.parametrize("method", [sd.Multilevel(), sd.Richardson(sd.Plain())])
def test_an_exact_model_is_left_to_the_inner_method(method, key):
    model = sd.BlackScholes(50, 0.05, 0.3)
    assert sd.plan(model, sd.European(50, 1), key, method=method).name == "Plain"


def test_richardson_keeps_the_weights_of_its_inner_method(key):
    method = sd.Richardson(sd.Weighted("least_squares"))
    found = sd.price(growth(steps=4), FORWARD, key, method=method, samples=2**14)
    assert_matches(found, 2 * euler_mean(8) - euler_mean(4), within=1e-3)  # unweighted it is 6e-3


def test_a_model_that_explodes_is_not_blamed_on_rounding(key):
    wild = sd.SDE(1.0, lambda t, x, p: 0 * x, lambda t, x, p: 3 * x**2, steps=6, scheme=sd.Euler())
    with pytest.raises(ValueError, match="do not explode"):
        sd.price(wild, FORWARD, key, method=sd.Plain(), tol=1e-3)
