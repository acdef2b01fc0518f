"""Targets for the standard errors of named Greeks."""

import jax
import numpy as np
import pytest

import jaxsdmc as sd
from tests.greeks.test_greeks_of_models import cev_call
from tests.judging import MODEL, assert_matches
from tests.references import case

ASIAN, TRUTHS = case("asian_k50")[1], case("asian_k50")[4]


def greeks(key, **settings):
    return sd.greeks(MODEL, ASIAN, key, **{"rtol": 1e-2} | settings)


def test_each_greek_takes_the_samples_that_its_target_needs(key):
    usual = greeks(key)
    targets = {"vega": float(usual.vega.stderr) / 4, "gamma": float(usual.gamma.stderr) * 2}
    found = greeks(key, which="delta", targets=targets)
    for name, target in targets.items():
        assert_matches(getattr(found, name), TRUTHS[name], target, accuracy=1e-5 * TRUTHS[name])
    assert found.vega.samples > found.gamma.samples == found.price.samples == usual.price.samples
    assert found.rho is None


@pytest.mark.parametrize("budget", [{"max_samples": 2**14}, {"samples": 2**12, "rtol": None}])
@pytest.mark.parametrize("share", [1 / 6, 1e-12], ids=["near", "hopeless"])
def test_a_target_that_is_out_of_reach_spoils_that_greek_alone(budget, share, key):
    usual = greeks(key, **budget)
    found = greeks(key, targets={"vega": share * float(usual.vega.stderr)}, **budget)
    assert not found.vega.converged
    assert "max_samples" in found.vega.reason
    assert abs(found.vega.value - TRUTHS["vega"]) < 4 * found.vega.stderr + 1e-4 < 0.02
    for name in ("price", "delta", "gamma", "rho", "theta"):
        assert getattr(found, name).converged
        np.testing.assert_array_equal(getattr(found, name).value, getattr(usual, name).value)


def test_time_steps_are_halved_for_a_target(key):
    def delta(**settings):
        model, call = sd.CEV(100, 0.3, 1.5, 0.6, scheme=sd.Euler()), sd.European(105, 1)
        method = sd.Sobol(sd.BrownianBridge())
        return sd.greeks(model, call, key, which="rho", method=method, rtol=0.02, **settings).rho

    truth = np.diff([cev_call(100, 0.3 + h, 1.5, 0.6, 105, 1) for h in (-1e-5, 1e-5)])[0] / 2e-5
    usual = delta()
    found = delta(targets={"rho": abs(float(usual.bias)) * 0.8})
    assert_matches(found, truth, within=0.8 * abs(float(usual.bias)))
    assert abs(found.bias) < 0.7 * abs(usual.bias)


@pytest.mark.parametrize(
    ("targets", "complaint"),
    [
        ({"charm": 1e-3}, "a name in targets must be 'delta' or .* 'volga', but is 'charm'"),
        ({"delta": 0}, r"targets\['delta'\] must be positive"),
        ({"delta": "small"}, r"targets\['delta'\] must be"),
        (1e-3, "targets must give a standard error for each Greek"),
    ],
)
def test_bad_targets_are_refused(targets, complaint, key):
    with pytest.raises(ValueError, match=complaint):
        greeks(key, targets=targets)


def test_targets_need_concrete_numbers(key):
    with pytest.raises(ValueError, match="targets need concrete numbers"):
        jax.eval_shape(lambda key: greeks(key, rtol=None, samples=64, targets={"delta": 1.0}), key)
