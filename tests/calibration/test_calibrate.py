import numpy as np
import optax
import pytest

import jaxsdmc as sd
from tests.judging import MODEL, assert_matches, black_scholes

STRIKES = np.array([45.0, 50.0, 55.0])
CALLS = [sd.European(strike, 1) for strike in STRIKES]
QUOTES = black_scholes(50, STRIKES, 0.05, 0.22, 1, dividend=0.02)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "lbfgs"])
def test_it_recovers_the_parameters(optimizer, key):
    fit = sd.calibrate(
        MODEL, CALLS, QUOTES, key, free=["vol", "dividend"], optimizer=optimizer, samples=64
    )
    np.testing.assert_allclose([fit.model.vol, fit.model.dividend], [0.22, 0.02], rtol=1e-6)
    assert fit.model.rate == MODEL.rate
    assert fit.converged


def test_a_correlation_matrix_stays_one(key):
    def market(correlation):
        return sd.BlackScholes([50, 50, 50], 0.0, 0.3, correlation=correlation)

    truth = np.array([[1, 0.9, -0.5], [0.9, 1, -0.7], [-0.5, -0.7, 1]])
    swaps = [sd.Basket(0, 1, weights) for weights in ([1, -1, 0], [1, 0, -1], [0, 1, -1])]
    vols = 0.3 * np.sqrt(2 - 2 * truth[np.triu_indices(3, 1)])
    quotes = black_scholes(50, 50, 0.0, vols, 1)
    fit = sd.calibrate(market(np.eye(3)), swaps, quotes, key, free="correlation")
    assert fit.converged
    np.testing.assert_allclose(fit.model.correlation, truth, atol=2e-3)
    assert_matches(fit.residuals, 0.0, within=5e-3, accuracy=5e-3)


def test_a_quote_that_no_model_meets_leaves_the_parameter_in_its_domain(key):
    fit = sd.calibrate(MODEL, CALLS[:1], [1.0], key, free="vol", samples=64)
    assert 0 <= fit.model.vol < 0.1
    assert fit.residuals.value[0] > 6


def test_running_out_of_steps_is_reported(key):
    fit = sd.calibrate(MODEL, CALLS, QUOTES, key, free=["vol", "dividend"], samples=64, max_steps=1)
    assert not fit.converged
    assert "max_steps" in repr(fit)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"free": "sigma"}, "among spot, rate, vol, dividend, but has 'sigma'"),
        ({"free": []}, "at least one"),
        ({"prices": [1.0, 2.0]}, "prices has 2 entries, but products has 3"),
        ({"prices": [1.0, np.nan, 2.0]}, r"prices\[1\] must be finite"),
        ({"weights": 0}, "weights must be positive"),
        ({"optimizer": optax.adam}, "optimizer must be"),
    ],
)
def test_bad_input_is_refused(settings, message, key):
    with pytest.raises(ValueError, match=message):
        sd.calibrate(MODEL, CALLS, key=key, **{"prices": QUOTES, "free": "vol", **settings})
