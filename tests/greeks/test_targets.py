"""Targets for the standard errors of named Greeks."""

import jax
import numpy as np
import pytest

import jaxsdmc as sd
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
    """On `n` Euler steps the mean grows by `(1 + 2 / n)^n`, which is about `15 / n` below `e²`."""
    model = sd.SDE(1.0, lambda t, x, p: 2 * x, lambda t, x, p: 0.1 * x, scheme=sd.Euler())
    settings = {"which": "delta", "method": sd.Plain(), "rtol": 0.1, "max_samples": 2**17}
    usual, found = (
        sd.greeks(model, sd.European(0, 1), key, targets=targets, **settings).delta
        for targets in (None, {"delta": 0.15})
    )
    assert usual.stderr > 0.15
    assert_matches(found, np.exp(2), within=0.15)
    assert abs(found.bias) < 0.6 * abs(usual.bias)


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
