import numpy as np

import jaxsdmc as sd
from tests.judging import assert_matches, black


def test_curves_are_integrated_exactly(key):
    rate, vol = sd.Curve([0.5, 1], [0.01, -0.04]), sd.Curve([0.25, 0.5, 3], [0.4, 0.0, 0.2])
    model = sd.BlackScholes(50, rate, vol, dividend=sd.Curve([1], [0.02]))
    interest, variance = 0.005 - 1.5 * 0.04, 0.25 * 0.16 + 1.5 * 0.04
    exact = black(50 * np.exp(interest - 0.04), 45, variance**0.5, np.exp(-interest))
    assert_matches(sd.price(model, sd.European(45, 2), key), exact, within=1e-12)


def test_curves_that_move_apart_within_a_step_keep_the_covariance(key):
    vols = [sd.Curve([0.5, 1], [0.5, 0.1]), sd.Curve([0.5, 1], [0.1, 0.4])]
    model = sd.BlackScholes([50, 48], 0.03, vols, correlation=0.8)
    variance = 0.13 + 0.085 - 2 * 0.8 * 0.045
    exchange = sd.price(model, sd.Basket(0, 1, [1, -1]), key, samples=2**14)
    assert_matches(exchange, black(50, 48, variance**0.5), within=1e-4)


def test_simulated_log_returns_have_the_right_distribution(key):
    paths = 2**15
    model = sd.BlackScholes([50, 25], 0.05, [0.3, 0.1], [0.0, 0.02], [[1, -0.5], [-0.5, 1]])
    logs = np.log(sd.simulate(model, [0.25, 1], key, paths=paths) / np.array([50, 25]))
    returns = (logs[:, 1] - logs[:, 0] - 0.75 * np.array([0.005, 0.025])) / [0.3, 0.1] / 0.75**0.5
    assert np.abs(returns.mean(axis=0)).max() < 4 / paths**0.5
    assert np.abs(np.cov(returns.T) - model.correlation).max() < 4 * (2 / paths) ** 0.5
