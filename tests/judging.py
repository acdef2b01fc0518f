"""Judging in standard errors, and closed forms to judge against."""

import numpy as np
from scipy import stats

import jaxsdmc as sd

MODEL = sd.BlackScholes(spot=50.0, rate=0.05, vol=0.3)
TIMES = sd.grid(1.0, 12)
ASIAN = sd.Asian(50.0, TIMES)
"""A small problem that tests share, so that they share its compiled code."""


def assert_matches(estimate, truth, within, accuracy=0.0):
    """The estimate is within four standard errors of the truth, and its error below `within`."""
    value, stderr = np.asarray(estimate.value), np.asarray(estimate.stderr)
    assert np.all(estimate.converged), estimate
    assert np.all(stderr <= within), f"{estimate} is too noisy to mean anything"
    assert np.all(np.abs(value - truth) <= 4 * stderr + accuracy), f"{estimate} is not {truth}"


def assert_agree(first, second, within):
    stderr = np.hypot(first.stderr, second.stderr)
    assert np.all(stderr <= within), f"{first} and {second} are too noisy to compare"
    assert np.all(np.abs(first.value - second.value) <= 4 * stderr), f"{first} is not {second}"


def assert_errors_match_spread(estimates):
    """Over independent keys, the reported variance is the observed one, by a wide chi-square."""
    values = np.array([each.value for each in estimates])
    reported = np.mean([each.stderr**2 for each in estimates])
    dof = len(values) - 1
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], dof) / dof
    assert low < values.var(ddof=1) / reported < high


def black(forward, strike, deviation, discount=1.0, kind="call"):
    sign = 1 if kind == "call" else -1
    d = np.log(forward / strike) / deviation + deviation / 2
    exercised = forward * stats.norm.cdf(sign * d) - strike * stats.norm.cdf(sign * (d - deviation))
    return discount * sign * exercised


def black_scholes(spot, strike, rate, vol, maturity, kind="call", dividend=0.0):
    forward = spot * np.exp((rate - dividend) * maturity)
    return black(forward, strike, vol * np.sqrt(maturity), np.exp(-rate * maturity), kind)
