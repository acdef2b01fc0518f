"""Greeks under the other models, against differences of closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

import jaxsdmc as sd
from tests.judging import assert_matches, black


def heston_call(spot, rate, v0, kappa, theta, vol_of_vol, rho, strike, maturity):
    """By Lewis's single integral of the characteristic function."""

    def integrand(u):
        w = u - 0.5j
        b = kappa - 1j * rho * vol_of_vol * w
        d = np.sqrt(b * b + vol_of_vol**2 * (w * w + 1j * w))
        g, decay = (b - d) / (b + d), np.exp(-d * maturity)
        level = kappa * theta * ((b - d) * maturity - 2 * np.log((1 - g * decay) / (1 - g)))
        exponent = (level + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / vol_of_vol**2
        shift = np.log(spot / strike) + rate * maturity
        return np.exp(1j * u * shift + exponent).real / (u * u + 0.25)

    area = integrate.quad(integrand, 0, 300, epsabs=1e-13, limit=500)[0]
    return spot - np.sqrt(spot * strike) * np.exp(-rate * maturity / 2) * area / np.pi


def merton_call(spot, rate, vol, jump_intensity, log_jump_mean, log_jump_std, strike, maturity):
    jumps, gain = np.arange(40), log_jump_mean + log_jump_std**2 / 2
    forwards = spot * np.exp((rate - jump_intensity * np.expm1(gain)) * maturity + jumps * gain)
    deviations = np.sqrt(vol**2 * maturity + jumps * log_jump_std**2)
    calls = black(forwards, strike, deviations, np.exp(-rate * maturity))
    return stats.poisson.pmf(jumps, jump_intensity * maturity) @ calls


def cev_call(spot, rate, vol, beta, strike, maturity):
    """By Schroder's noncentral chi-square."""
    power = 2 * (1 - beta)
    scale = 2 * rate / (vol**2 * power * np.expm1(rate * power * maturity))
    x, y = 2 * scale * spot**power * np.exp(rate * power * maturity), 2 * scale * strike**power
    exercised = stats.ncx2.cdf(x, 2 / power, y)
    return spot * stats.ncx2.sf(y, 2 + 2 / power, x) - strike * np.exp(-rate * maturity) * exercised


MARKET = {"spot": 100.0, "rate": 0.05}
MODELS = {
    sd.Heston: (
        heston_call,
        {"v0": 0.05, "kappa": 1.5, "theta": 0.09, "vol_of_vol": 0.4, "rho": -0.6},
    ),
    sd.Merton: (
        merton_call,
        {"vol": 0.15, "jump_intensity": 0.4, "log_jump_mean": -0.3, "log_jump_std": 0.2},
    ),
    sd.CEV: (cev_call, {"vol": 1.5, "beta": 0.6}),
}


@pytest.mark.parametrize("kind", MODELS, ids=lambda kind: kind.__name__)
def test_greeks_match_differences_of_the_closed_form(kind, key):
    formula, own = MODELS[kind]
    given = {**MARKET, **own, "strike": 105.0, "maturity": 1.0}

    def around(name, step):
        return [formula(**{**given, name: given[name] + i * step}) for i in (-1, 0, 1)]

    def check(estimate, truth):
        accuracy = 2 * abs(float(estimate.bias)) + 1e-5 * abs(truth)
        assert float(estimate.stderr) < 0.05 * abs(truth)
        assert abs(float(estimate.value) - truth) <= 4 * float(estimate.stderr) + accuracy

    def slope(name):
        low, _, high = around(name, 1e-4)
        return (high - low) / 2e-4

    found = sd.greeks(kind(**MARKET, **own), sd.European(105, 1), key, samples=2**14)
    assert_matches(found.price, formula(**given), within=0.01, accuracy=abs(found.price.bias))
    for name in {**MARKET, **own}:
        check(getattr(found.model, name), slope(name))
    check(found.theta, -slope("maturity"))
    check(found.gamma, np.diff(around("spot", 0.1), 2)[0] / 0.01)
    check(found.vega, slope("vol") if "vol" in own else 2 * own["v0"] ** 0.5 * slope("v0"))
