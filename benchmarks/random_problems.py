"""Pairs of a model and a product, with random parameters over wide ranges.

Maturities run from a day to 30 years and volatilities from 0.01 to 2, both evenly in the log. Rates
run from -2% to 10%, strikes to three standard deviations on either side of the forward, and
barriers from a thousandth of a standard deviation to three away from the spot.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jaxsdmc as sd
from benchmarks import closed_forms as exact
from benchmarks.closed_forms import Market
from tests.exercise.lattice import bermudan

KINDS = {1: "call", -1: "put"}
FIRST = ("delta", "vega", "rho", "theta")
ALL = (*FIRST, "gamma")


class Problem(NamedTuple):
    """`truth` is the price as a function of the market. Without one, `Plain` is the reference."""

    model: sd.Model
    product: sd.Product
    market: Market
    truth: Callable | None = None
    greeks: tuple[str, ...] = ()
    accuracy: float = 1e-12  # of `truth`, over the spot


class Draw:
    """One random market, and the means to draw terms that suit it."""

    def __init__(self, seed):
        self.uniform = np.random.default_rng(seed).uniform
        self.spot, self.vol = self.spread(0.1, 1e4), self.spread(0.01, 2)
        self.rate, self.dividend = self.uniform(-0.02, 0.1), self.uniform(0, 0.08)
        self.maturity = self.spread(1 / 365, 30)
        self.sign = 1 if self.uniform() < 0.5 else -1
        self.kind = KINDS[self.sign]

    @property
    def market(self):
        return Market(self.spot, self.rate, self.vol, self.dividend, self.maturity)

    @property
    def black_scholes(self):
        return sd.BlackScholes(self.spot, self.rate, self.vol, self.dividend)

    def spread(self, low, high):
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def strike(self, vol=None, share=1.0):
        """About the forward of a price that is seen after this share of the maturity."""
        life = share * self.maturity
        deviation = (vol or self.vol) * life**0.5
        away = self.uniform(-3, 3) * min(deviation, 1.0)
        return self.spot * float(np.exp((self.rate - self.dividend) * life + away))

    def barrier(self, side):
        away = self.spread(1e-3, 3) * min(self.vol * self.maturity**0.5, 1.0)
        return self.spot * float(np.exp(side * away))

    def grid(self, dates):
        return sd.grid(self.maturity, dates)


PAIRS = {}


def pair(name):
    def register(make):
        PAIRS[name] = make
        return make

    return register


@pair("Black-Scholes, European")
def _european(d, digital=False):
    strike, option = d.strike(), sd.Digital if digital else sd.European

    def truth(m):
        return exact.european(m, strike, d.sign, digital)

    return Problem(d.black_scholes, option(strike, d.maturity, d.kind), d.market, truth, ALL)


pair("Black-Scholes, digital")(lambda d: _european(d, digital=True))


@pair("Black-Scholes, geometric Asian")
def _geometric(d):
    strike, times = d.strike(share=0.4), d.grid(12)

    def truth(m):
        return exact.geometric_asian(m, strike, d.sign, times)

    asian = sd.Asian(strike, times, d.kind, "geometric")
    return Problem(d.black_scholes, asian, d.market, truth, ALL)


@pair("Black-Scholes, Asian")
def _asian(d):
    return Problem(d.black_scholes, sd.Asian(d.strike(share=0.4), d.grid(12), d.kind), d.market)


def _continuous(d, sign, side, knock):
    strike, level = d.strike(), d.barrier(side)

    def truth(m):
        out = exact.knock_out(m, strike, sign, level)
        return out if knock == "out" else exact.european(m, strike, sign) - out

    levels = {"upper" if side > 0 else "lower": level}
    option = sd.European(strike, d.maturity, KINDS[sign])
    barrier = sd.Barrier(option, "continuous", knock=knock, **levels)
    return Problem(d.black_scholes, barrier, d.market, truth, ALL)


pair("Black-Scholes, continuous up-and-out call")(lambda d: _continuous(d, 1, 1, "out"))
pair("Black-Scholes, continuous down-and-out call")(lambda d: _continuous(d, 1, -1, "out"))
pair("Black-Scholes, continuous down-and-in put")(lambda d: _continuous(d, -1, -1, "in"))


@pair("Black-Scholes, monthly down-and-out")
def _discrete_barrier(d):
    option = sd.European(d.strike(), d.maturity, d.kind)
    return Problem(d.black_scholes, sd.Barrier(option, d.grid(12), d.barrier(-1)), d.market)


@pair("Black-Scholes, continuous lookback")
def _lookback(d):
    extreme = d.barrier(-d.sign)
    lookback = sd.Lookback(d.maturity, "continuous", d.kind, running_extreme=extreme)
    return Problem(
        d.black_scholes,
        lookback,
        d.market,
        lambda m: exact.floating_lookback(m, d.sign, extreme),
        ALL,
    )


@pair("Black-Scholes, Bermudan on 8 dates")
def _bermudan(d):
    strike, times = d.strike(), d.grid(8)

    def truth(m):
        return bermudan(m.spot, strike, m.rate, m.vol, times - m.elapsed, d.kind, m.dividend)

    option = sd.Bermudan(sd.European(strike, d.maturity, d.kind), times)
    return Problem(d.black_scholes, option, d.market, truth, ALL, accuracy=1e-9)


def _two_assets(d):
    vols, rho = np.array([d.vol, min(d.vol * d.spread(0.5, 2), 2)]), d.uniform(-0.95, 0.95)
    growth = float(d.market.forward) / d.spot
    spots = np.array([d.spot, d.strike() / growth])
    model = sd.BlackScholes(spots, d.rate, vols, d.dividend, rho)
    return model, spots * growth, vols * d.maturity**0.5, rho


@pair("Black-Scholes, exchange")
def _exchange(d):
    model, forwards, (a, b), rho = _two_assets(d)
    value = exact.black(*forwards, np.sqrt(a * a + b * b - 2 * rho * a * b), d.sign)
    option = sd.Basket(0.0, d.maturity, [1.0, -1.0], d.kind)
    return Problem(model, option, d.market, lambda m: m.discount * value)


@pair("Black-Scholes, worst of two")
def _worst_of(d):
    (model, *law), strike = _two_assets(d), d.strike()
    value = exact.rainbow(*law, strike, d.sign, best=False)
    option = sd.WorstOf(strike, d.maturity, d.kind)
    return Problem(model, option, d.market, lambda m: m.discount * value, accuracy=1e-10)


def _merton(d):
    jumps = d.spread(0.01, 10), d.uniform(-0.4, 0.2), d.spread(0.02, 0.4)
    vol = np.sqrt(d.vol**2 + jumps[0] * (jumps[1] ** 2 + jumps[2] ** 2))
    return sd.Merton(d.spot, d.rate, d.vol, *jumps, d.dividend), jumps, vol


@pair("Merton, European")
def _merton_european(d, digital=False):
    model, jumps, vol = _merton(d)
    strike, option = d.strike(vol), sd.Digital if digital else sd.European

    def truth(m):
        return exact.merton(m, strike, d.sign, *jumps, digital)

    return Problem(model, option(strike, d.maturity, d.kind), d.market, truth, ALL)


pair("Merton, digital")(lambda d: _merton_european(d, digital=True))


@pair("Merton, Asian")
def _merton_asian(d):
    model, _, vol = _merton(d)
    return Problem(model, sd.Asian(d.strike(vol, 0.4), d.grid(12), d.kind), d.market)


@pair("Variance gamma, European")
def _variance_gamma(d):
    nu, theta = d.spread(0.02, 0.6), d.uniform(-1.5, 0.5) * d.vol
    nu = min(nu, 0.25 / max(theta + d.vol**2 / 2, 1e-9))
    strike = d.strike(np.sqrt(d.vol**2 + nu * theta**2))
    return Problem(
        sd.VarianceGamma(d.spot, d.rate, d.vol, nu, theta, d.dividend),
        sd.European(strike, d.maturity, d.kind),
        d.market,
        lambda m: exact.variance_gamma(m, strike, d.sign, nu, theta),
        FIRST,
        accuracy=1e-9,
    )


def _heston(d, steps=None):
    reversion = d.spread(0.2, 5), d.vol**2 * d.spread(0.5, 2)
    noise = min(d.vol * d.spread(0.2, 4), 1.5), d.uniform(-0.9, 0.3)
    model = sd.Heston(d.spot, d.rate, d.vol**2, *reversion, *noise, d.dividend, steps=steps)
    return model, (*reversion, *noise)


@pair("Heston, European")
def _heston_european(d):
    (model, variance), strike = _heston(d), d.strike()
    return Problem(
        model,
        sd.European(strike, d.maturity, d.kind),
        d.market,
        lambda m: exact.heston(m, strike, d.sign, *variance),
        ALL,
        accuracy=1e-10,
    )


@pair("Heston on 24 steps, Asian")
def _heston_asian(d):
    asian = sd.Asian(d.strike(share=0.4), d.grid(12), d.kind)
    return Problem(_heston(d, steps=24)[0], asian, d.market)


@pair("CEV, European")
def _cev(d):
    beta = d.uniform(-1, 0.95)
    # Below a beta of 1 the upper tail is thinner than a lognormal one.
    away = d.uniform(-3, 3) * min(d.vol * d.maturity**0.5, 1.0)
    growth = (1 + (1 - beta) * away) ** (1 / (1 - beta)) if away > 0 else np.exp(away)
    strike = float(d.market.forward) * growth
    return Problem(
        sd.CEV(d.spot, d.rate, d.vol * d.spot ** (1 - beta), beta, d.dividend),
        sd.European(strike, d.maturity, d.kind),
        d.market,
        lambda m: exact.cev(m, strike, d.sign, beta),
        accuracy=1e-10,
    )


def _reverting(d, start):
    """A square-root process, and its mean and standard deviation at maturity."""
    kappa, theta, vol = d.spread(0.05, 3), start * d.spread(0.5, 2), d.vol * start**0.5
    decay = np.exp(-kappa * d.maturity)
    variance = vol**2 * (1 - decay) / kappa * (start * decay + theta * (1 - decay) / 2)
    return (kappa, theta, vol), theta + (start - theta) * decay, variance**0.5


@pair("CIR, European")
def _cir(d):
    process, mean, deviation = _reverting(d, d.spot)
    strike = mean * np.exp(d.uniform(-3, 3) * min(deviation / mean, 0.5))
    value = exact.cir_option(d.spot, d.maturity, strike, d.sign, *process)
    model, option = sd.CIR(d.spot, d.rate, *process), sd.European(strike, d.maturity, d.kind)
    return Problem(model, option, d.market, lambda m: m.discount * value, accuracy=1e-10)


@pair("CIR short rate, bond")
def _cir_bond(d):
    rate = d.spread(0.002, 0.1)
    process, *_ = _reverting(d, rate)
    a, b = exact.cir_bond(d.maturity, *process)
    model, market = sd.ShortRate(sd.CIR(rate, 0, *process)), d.market._replace(spot=1.0)
    return Problem(model, sd.ZeroCouponBond(d.maturity), market, lambda m: a * np.exp(-b * rate))


@pair("CIR short rate, bond option")
def _cir_bond_option(d):
    rate, tenor = d.spread(0.002, 0.1), d.spread(0.25, 10)
    process, mean, deviation = _reverting(d, rate)
    a, b = exact.cir_bond(tenor, *process)
    strike = a * np.exp(-b * mean * np.exp(d.uniform(-3, 3) * min(deviation / mean, 0.5)))
    value = exact.cir_bond_option(rate, d.maturity, tenor, strike, d.sign, *process)
    model, market = sd.ShortRate(sd.CIR(rate, 0, *process)), d.market._replace(spot=1.0)
    option = sd.BondOption(strike, d.maturity, d.maturity + tenor, d.kind)
    return Problem(model, option, market, lambda m: value, accuracy=1e-11)


@pair("Hull-White, bond option")
def _hull_white(d):
    kappa, tenor, vol = d.spread(0.01, 1), d.spread(0.25, 10), d.vol / 60
    deviation = float(exact.hull_white_deviation(d.maturity, tenor, kappa, vol))
    strike = np.exp(d.uniform(-3, 3) * deviation - d.rate * tenor)
    return Problem(
        sd.HullWhite(d.rate, kappa, vol),
        sd.BondOption(strike, d.maturity, d.maturity + tenor, d.kind),
        d.market._replace(spot=1.0, vol=vol),
        lambda m: exact.hull_white_option(m, strike, d.sign, tenor, kappa),
        ("vega", "rho"),
    )


class Smile(eqx.Module):
    levels: np.ndarray
    vols: np.ndarray

    def __call__(self, t, spot):
        return jnp.interp(spot, self.levels, self.vols)


@pair("Interpolated local volatility on 16 steps, European")
def _local_vol(d):
    levels = d.spot * np.exp(np.arange(-2, 3) * min(d.vol * d.maturity**0.5, 1.0))
    smile = Smile(levels, d.vol * np.exp(d.uniform(-0.3, 0.3, 5)))
    model = sd.LocalVol(d.spot, d.rate, smile, d.dividend, steps=16)
    return Problem(model, sd.European(d.strike(), d.maturity, d.kind), d.market)


def _still(t, x, params):
    return 0 * x


def _pull(t, x, params):
    return params["kappa"] * (params["mean"] - x)


def _loadings(t, x, params):
    return params["loadings"]


@pair("Ornstein-Uhlenbeck SDE, European")
def _ornstein_uhlenbeck(d):
    kappa, level, vol = d.spread(0.05, 3), d.spot * d.spread(0.5, 2), d.vol * d.spot
    mean = level + (d.spot - level) * np.exp(-kappa * d.maturity)
    deviation = vol * np.sqrt(-np.expm1(-2 * kappa * d.maturity) / (2 * kappa))
    strike = mean + d.uniform(-3, 3) * deviation
    params = {"kappa": kappa, "mean": level, "loadings": vol}
    model = sd.SDE(d.spot, _pull, _loadings, params, d.rate)
    value = exact.bachelier(mean, strike, deviation, d.sign)
    option = sd.European(strike, d.maturity, d.kind)
    return Problem(model, option, d.market, lambda m: m.discount * value)


@pair("Correlated Brownian SDE on 8 steps, continuous barrier on the spread")
def _spread(d):
    rho, other = d.uniform(-0.95, 0.95), d.spread(0.5, 2)
    loadings = d.vol * d.spot * np.array([[1, 0], [other * rho, other * np.sqrt(1 - rho**2)]])
    deviation = np.linalg.norm(loadings[0] - loadings[1]) * d.maturity**0.5
    barrier = -d.spread(0.01, 2) * deviation
    start = barrier + d.spread(1e-2, 3) * deviation
    initial = [d.spot + start, d.spot]
    model = sd.SDE(initial, _still, _loadings, {"loadings": loadings}, d.rate, steps=8)
    option = sd.Barrier(sd.Basket(0.0, d.maturity, [1.0, -1.0]), "continuous", lower=barrier)
    value = exact.spread_knock_out(start, deviation, barrier)
    return Problem(model, option, d.market, lambda m: m.discount * value)
