import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdmc as sd
from jaxsdmc.core.estimate import Status
from jaxsdmc.driver import eager
from jaxsdmc.methods.plain import PlainPlan
from jaxsdmc.runtime import dispatch
from tests.judging import ASIAN, MODEL, TIMES, assert_errors_match_spread, assert_matches
from tests.references import case

METHODS = {"Auto": sd.Auto(), "Plain": sd.Plain(), "Sobol": sd.Sobol()}


@pytest.mark.parametrize(("name", "tol"), [("Auto", 1e-6), ("Plain", 5e-3), ("Sobol", 1e-3)])
def test_a_run_stops_at_its_tolerance(name, tol, key):
    model, product, value, accuracy, _ = case("asian_levy_first1m_n12")
    found = sd.price(model, product, key, method=METHODS[name], tol=tol)
    assert_matches(found, value, tol, accuracy)
    assert found.stderr > tol / 10
    relative = sd.price(model, product, key, method=METHODS[name], rtol=tol)
    assert tol / 10 < relative.stderr / relative.value <= tol


@pytest.mark.parametrize("name", METHODS)
def test_errors_match_the_spread_over_keys(name):
    keys = map(jax.random.key, range(100))
    method = METHODS[name]
    assert_errors_match_spread(
        [sd.price(MODEL, ASIAN, k, method=method, samples=3000) for k in keys]
    )


def test_a_run_that_falls_short_says_so(key):
    found = sd.price(MODEL, ASIAN, key, method=sd.Plain(), tol=1e-5, max_samples=50_000)
    assert not found.converged
    assert 40_000 < found.samples <= 50_000
    assert "max_samples" in str(found)


def test_a_method_that_saw_nothing_does_not_claim_zero(key):
    found = sd.price(MODEL, sd.Asian(500, TIMES), key, method=sd.Plain(), rtol=0.01)
    assert (found.value, found.stderr, found.converged) == (0, np.inf, False)
    assert "no sample paid" in found.reason


def test_samples_that_all_pay_the_same_do_not_claim_certainty(key):
    found = sd.price(MODEL, sd.Digital(15, 1), key, method=sd.Plain(), samples=1024)
    assert_matches(found, sd.price(MODEL, sd.Digital(15, 1), key).value, within=0.002)


def test_nan_in_a_payoff_is_reported(key):
    found = sd.expectation(lambda z: jnp.log(z[0]), 1, key, method=sd.Plain(), tol=1e-3)
    assert np.isnan(found.value)
    assert "NaN" in found.reason


def test_an_expectation_may_be_an_array(key):
    found = sd.expectation(
        lambda z, p: jnp.exp(p["a"] * z[:2]), 3, key, params={"a": 0.5}, tol=1e-4
    )
    assert found.value.shape == (2,)
    assert_matches(found, np.exp(0.125), within=1e-4)


@pytest.mark.parametrize("name", METHODS)
def test_the_result_does_not_depend_on_cores_or_blocks(name, key, monkeypatch):
    usual = sd.price(MODEL, ASIAN, key, method=METHODS[name], samples=10_000)
    monkeypatch.setattr(dispatch, "_cores", lambda: 1)
    monkeypatch.setattr(eager, "block_size", lambda *_: 32)
    monkeypatch.setattr(eager, "blocks_per_job", lambda *_: 3)
    other = sd.price(MODEL, ASIAN, key, method=METHODS[name], samples=10_000)
    np.testing.assert_allclose(other.replicates, usual.replicates, rtol=1e-13)


def test_other_numbers_and_dates_compile_nothing(key, compiles):
    def run(spot, times, **budget):
        model = sd.BlackScholes(spot, jnp.asarray(0.01), 0.2)
        sd.price(model, sd.Asian(spot, times), key, **budget)
        sd.price(model, sd.Payoff(lambda s: s.max(), times), key, **budget)

    run(50, TIMES, samples=1000)
    compiles.clear()
    run(61.5, TIMES**2, tol=1e-3)
    assert not compiles


def test_a_changed_global_is_not_served_from_a_cache(key):
    terms = {"cash": 1.0}
    payoff = sd.Payoff(lambda s: terms["cash"] * s[0], [0])
    first = sd.price(MODEL, payoff, key, samples=64).value
    terms["cash"] = 2.0
    assert sd.price(MODEL, payoff, key, samples=64).value == 2 * first == 100


def test_the_progress_bar_stays_off_a_pipe_unless_asked(key, capsys):
    sd.price(MODEL, ASIAN, key, samples=2**12)
    assert capsys.readouterr().err == ""
    sd.price(MODEL, ASIAN, key, samples=2**12, progress=True)
    assert "4,096 of 4,096 samples" in capsys.readouterr().err


def test_32_bits_include_rounding_and_name_the_remedy(key):
    exact = sd.price(MODEL, ASIAN, key)
    with jax.enable_x64(False):
        found = sd.price(MODEL, ASIAN, key)
        assert found.value.dtype == np.float32
        assert_matches(found, float(np.asarray(exact.value)), within=1e-4)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            sd.price(MODEL, ASIAN, key, tol=1e-7)


def test_samples_that_cancel_round_by_their_own_size(key):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        sd.expectation(lambda z: 1e3 * z[0], 1, key, method=sd.Plain(), tol=1e-3)


class WithFixedError(PlainPlan):
    def conclude(self, estimate):
        errors = np.hypot(estimate.stderr, 0.02), np.asarray(0.02)
        return eqx.tree_at(lambda e: (e.stderr, e.fixed_stderr), estimate, errors)


def test_a_fixed_error_leaves_less_of_the_tolerance_or_none(key):
    met = sd.price(MODEL, ASIAN, key, method=WithFixedError(), tol=0.025)
    assert met.converged
    assert 0.023 < met.stderr <= 0.025
    missed = sd.price(MODEL, ASIAN, key, method=WithFixedError(), tol=0.01)
    assert missed.status == Status.FIXED_ERROR
    assert missed.samples < met.samples


def test_a_run_does_not_stop_on_a_handful_of_payments(key):
    rare = sd.Asian(85.0, TIMES)
    few = sd.price(MODEL, rare, key, method=sd.Plain(), samples=2**12)
    assert few.status == Status.FEW_SAMPLES_MATTER
    found = sd.price(MODEL, sd.Asian(100.0, TIMES), key, method=sd.Plain(), tol=1.0)
    assert found.samples > 2**14
    assert found.converged
