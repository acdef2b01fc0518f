"""Prices that share nothing with the library, accurate at extreme parameters too.

Those in `mpmath` keep 60 digits, so they can be differenced for Greeks and do not cancel.
"""

import itertools
from typing import NamedTuple

import mpmath as mp
import numpy as np
from scipy import integrate, special, stats

mp.mp.dps = 60


class Market(NamedTuple):
    """What Greeks are taken in. `elapsed` is the time that has passed since today."""

    spot: float
    rate: float
    vol: float
    dividend: float
    maturity: float
    elapsed: float = 0.0

    @property
    def life(self):
        return mp.mpf(self.maturity) - self.elapsed

    @property
    def forward(self):
        return self.spot * mp.exp((mp.mpf(self.rate) - self.dividend) * self.life)

    @property
    def deviation(self):
        return self.vol * mp.sqrt(self.life)

    @property
    def discount(self):
        return mp.exp(-self.rate * self.life)


def black(forward, strike, deviation, sign, digital=False):
    """The undiscounted call (`sign` 1) or put (-1) on a lognormal price."""
    d = mp.log(forward / strike) / deviation - deviation / 2
    if digital:
        return mp.ncdf(sign * d)
    return sign * (forward * mp.ncdf(sign * (d + deviation)) - strike * mp.ncdf(sign * d))


def bachelier(mean, strike, deviation, sign):
    d = sign * (mean - strike) / deviation
    return deviation * (d * mp.ncdf(d) + mp.npdf(d))


def european(m, strike, sign, digital=False):
    return m.discount * black(m.forward, strike, m.deviation, sign, digital)


def geometric_asian(m, strike, sign, times):
    times = [mp.mpf(t) - m.elapsed for t in times]
    count, vol = len(times), mp.mpf(m.vol)
    mean = (mp.mpf(m.rate) - m.dividend - vol**2 / 2) * sum(times) / count
    variance = vol**2 * sum(min(s, t) for s in times for t in times) / count**2
    forward = m.spot * mp.exp(mean + variance / 2)
    return m.discount * black(forward, strike, mp.sqrt(variance), sign)


def knock_out(m, strike, sign, barrier):
    """Watched continuously, by the reflection principle."""
    low, high = (barrier, mp.inf) if barrier < m.spot else (0, barrier)
    low, high = (max(low, strike), high) if sign > 0 else (low, min(high, strike))
    if low >= high:
        return mp.mpf(0)

    def between(forward):
        def mass(shift):
            a, b = (
                mp.log(mp.mpf(level) / forward) / m.deviation + shift * m.deviation / 2
                for level in (low, high)
            )
            return mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a)

        return sign * (forward * mass(-1) - strike * mass(1))

    ratio = mp.mpf(barrier) / m.spot
    power = 2 * (mp.mpf(m.rate) - m.dividend) / mp.mpf(m.vol) ** 2 - 1
    return m.discount * (between(m.forward) - ratio**power * between(m.forward * ratio**2))


def floating_lookback(m, sign, extreme):
    """Goldman, Sosin and Gatto (1979), with the extreme so far."""
    carry = mp.mpf(m.rate) - m.dividend
    power = 2 * carry / mp.mpf(m.vol) ** 2
    d = mp.log(m.forward / extreme) / m.deviation + m.deviation / 2
    reflected = (m.spot / mp.mpf(extreme)) ** -power * mp.ncdf(sign * (power * m.deviation - d))
    further = sign * m.spot / power * (reflected - mp.exp(carry * m.life) * mp.ncdf(-sign * d))
    return european(m, extreme, sign) + m.discount * further


def merton(m, strike, sign, intensity, mean, std, digital=False):
    """Merton's (1976) sum over the number of jumps."""
    expected, growth = intensity * m.life, mp.exp(mean + mp.mpf(std) ** 2 / 2)
    most = expected * max(growth, 1)
    total, chance = 0, mp.exp(-expected)
    for jumps in range(int(most + 12 * mp.sqrt(most) + 25)):
        forward = m.forward * growth**jumps * mp.exp(-expected * (growth - 1))
        deviation = mp.sqrt(m.deviation**2 + jumps * mp.mpf(std) ** 2)
        total += chance * black(forward, strike, deviation, sign, digital)
        chance *= expected / (jumps + 1)
    return m.discount * total


def variance_gamma(m, strike, sign, nu, theta):
    """Black's formula, integrated over the gamma clock's quantiles."""
    life, forward = float(m.life), float(m.forward)
    shape, tilt = life / nu, theta + m.vol**2 / 2
    z, step = np.linspace(-12, 25, 74_001, retstep=True)
    below, above = special.ndtr(z), special.ndtr(-z)
    clock = nu * np.where(
        z < 0, special.gammaincinv(shape, below), special.gammainccinv(shape, above)
    )
    growth = tilt * clock + shape * np.log1p(-nu * tilt)
    deviation = m.vol * np.sqrt(clock) + 1e-100
    d = (np.log(forward / strike) + growth) / deviation - deviation / 2
    asset = forward * np.exp(growth - z**2 / 2) * special.ndtr(sign * (d + deviation))
    cash = strike * np.exp(-(z**2) / 2) * special.ndtr(sign * d)
    return float(m.discount) * sign * (asset - cash).sum() * step / np.sqrt(2 * np.pi)


def heston(m, strike, sign, kappa, theta, vol_of_vol, rho):
    """Lewis's (2001) integral, less that of a lognormal price, on Gauss-Legendre panels."""
    life, forward, deviation = float(m.life), float(m.forward), float(m.deviation)
    moneyness = np.log(forward / strike)

    def excess(u):
        square = u**2 + 0.25
        b = kappa - rho * vol_of_vol * (1j * u + 0.5)
        d = np.sqrt(b**2 + vol_of_vol**2 * square)
        root, decay = -square / (b + d), np.exp(-d * life)
        g = root * vol_of_vol**2 / (b + d)
        level = root * life - 2 * special.log1p(g * (1 - decay) / (1 - g)) / vol_of_vol**2
        exponent = kappa * theta * level + m.vol**2 * root * (1 - decay) / (1 - g * decay)
        return (np.exp(exponent) - np.exp(-square * deviation**2 / 2)) / square

    reach = 10 / deviation
    while abs(excess(reach)) * reach > 1e-14:
        reach *= 1.5
    waves = int(min(reach * abs(moneyness) / 3, 2e5)) + 2
    edges = np.union1d(np.geomspace(1e-3, reach, 400), np.linspace(0, reach, waves))
    nodes, weights = np.polynomial.legendre.leggauss(16)
    halves = np.diff(edges)[:, None] / 2
    u = edges[:-1, None] + halves * (nodes + 1)
    area = (halves * weights * (np.exp(1j * u * moneyness) * excess(u)).real).sum()
    return european(m, strike, sign) - m.discount * np.sqrt(forward * strike) * area / np.pi


def _beyond(x, dof, centre, sign):
    """The noncentral chi-square's upper tail (`sign` 1) or lower one."""
    return (stats.ncx2.sf if sign > 0 else stats.ncx2.cdf)(x, dof, centre)


def cev(m, strike, sign, beta):
    """Schroder's (1989) formula, for `beta` below 1. `m.vol` is today's lognormal volatility."""
    power, life, forward = 2 * (1 - beta), float(m.life), float(m.forward)
    clock = life * special.exprel(power * (m.rate - m.dividend) * life)
    scale = (m.vol * (1 - beta)) ** 2 * clock
    x, y = ((level / m.spot) ** power / scale for level in (forward, strike))
    asset, cash = _beyond(y, 2 + 2 / power, x, sign), _beyond(x, 2 / power, y, -sign)
    return m.discount * sign * (forward * asset - strike * cash)


def cir_option(start, life, strike, sign, kappa, theta, vol):
    """The undiscounted option on a square-root process."""
    scale = vol**2 * life * special.exprel(-kappa * life) / 4
    dof, centre = 4 * kappa * theta / vol**2, start * np.exp(-kappa * life) / scale
    tails = [_beyond(strike / scale, dof + more, centre, sign) for more in (0, 2, 4)]
    return sign * (scale * (dof * tails[1] + centre * tails[2]) - strike * tails[0])


def cir_bond(life, kappa, theta, vol):
    """`A` and `B` of Cox, Ingersoll and Ross (1985): the bond is `A exp(-B r)`."""
    kappa, vol = mp.mpf(kappa), mp.mpf(vol)
    h = mp.sqrt(kappa**2 + 2 * vol**2)
    below = 2 * h + (kappa + h) * mp.expm1(h * life)
    a = (2 * h * mp.exp((kappa + h) * life / 2) / below) ** (2 * kappa * theta / vol**2)
    return float(a), float(2 * mp.expm1(h * life) / below)


def cir_bond_option(rate, life, tenor, strike, sign, kappa, theta, vol):
    (a, b), near, far = (cir_bond(t, kappa, theta, vol) for t in (tenor, life, life + tenor))
    h = np.sqrt(kappa**2 + 2 * vol**2)
    phi, psi = 2 * h / (vol**2 * np.expm1(h * life)), (kappa + h) / vol**2

    def exercised(bond, weight):
        centre = 2 * phi**2 * rate * np.exp(h * life) / weight
        x = 2 * np.log(a / strike) / b * weight
        chance = _beyond(x, 4 * kappa * theta / vol**2, centre, -sign)
        return bond[0] * np.exp(-bond[1] * rate) * chance

    return sign * (exercised(far, phi + psi + b) - strike * exercised(near, phi + psi))


def hull_white_deviation(life, tenor, kappa, vol):
    """That of the log of the bond's price at the option's maturity."""
    duration = -mp.expm1(-kappa * mp.mpf(tenor)) / kappa
    return vol * duration * mp.sqrt(-mp.expm1(-2 * kappa * life) / (2 * kappa))


def hull_white_option(m, strike, sign, tenor, kappa):
    """Jamshidian's (1989) formula, on a flat curve."""
    deviation = hull_white_deviation(m.life, tenor, kappa, m.vol)
    return m.discount * black(mp.exp(-m.rate * mp.mpf(tenor)), strike, deviation, sign)


def rainbow(forwards, deviations, rho, strike, sign, best):
    """The undiscounted option on the best or worst of two: Black's formula, given the first."""
    own = deviations[1] * np.sqrt(1 - rho**2)

    def given(z):
        first = forwards[0] * np.exp(deviations[0] * (z - deviations[0] / 2))
        second = forwards[1] * np.exp(rho * deviations[1] * (z - rho * deviations[1] / 2))

        def option(level):
            d = np.log(second / level) / own - own / 2
            return sign * (second * special.ndtr(sign * (d + own)) - level * special.ndtr(sign * d))

        paid = max(sign * (first - strike), 0)
        if best == (sign > 0):  # the larger of the two options
            paid += option(first if paid else strike)
        else:
            paid = option(strike) - option(first) if paid else 0.0
        return paid * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    kink = np.log(strike / forwards[0]) / deviations[0] + deviations[0] / 2
    edges = np.union1d(np.arange(-12 - max(deviations), 12 + max(deviations)), kink)
    pieces = itertools.pairwise(edges)
    return sum(integrate.quad(given, *piece, epsabs=1e-13, epsrel=1e-9)[0] for piece in pieces)


def spread_knock_out(start, deviation, barrier):
    """`E max(x, 0)` on the paths of a driftless Brownian motion that stay above `barrier < 0`."""
    return bachelier(start, 0, deviation, 1) - bachelier(2 * barrier - start, 0, deviation, 1)
