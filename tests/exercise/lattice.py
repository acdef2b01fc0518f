"""Black-Scholes on a grid in the log price: a check that shares nothing with the library."""

import numpy as np
from scipy import fft
from scipy.linalg import expm


def knock_out(spot, lower, upper, payoff, rebate, periods, nodes=400):
    """A double knock-out, given `(length, rate, vol)` for each period. Space is extrapolated."""

    def on_grid(n):
        x, h = np.linspace(np.log(lower), np.log(upper), n + 1, retstep=True)
        values = np.concatenate([[rebate], payoff(np.exp(x[1:-1])), [rebate]])
        for length, rate, vol in reversed(periods):
            spread, drift = vol**2 / (2 * h * h), (rate - vol**2 / 2) / (2 * h)
            generator = sum(
                weight * np.eye(n + 1, k=k)
                for k, weight in {
                    -1: spread - drift,
                    0: -2 * spread - rate,
                    1: spread + drift,
                }.items()
            )
            generator[[0, -1]] = 0
            values = expm(length * generator) @ values
        near = np.argsort(abs(x - np.log(spot)))[:6]
        return np.polyfit(x[near] - np.log(spot), values[near], 5)[-1]

    return (4 * on_grid(nodes) - on_grid(nodes // 2)) / 3


def bermudan(spot, strike, rate, vol, times, kind="put", dividend=0.0, nodes=2**15):
    """Backward induction, with each step's normal distribution applied by Fourier transform.

    The grid moves with the drift. A call is priced as the put with the spot and the strike, and the
    rate and the dividend, exchanged (McDonald and Schroder), so that the payoff is bounded.
    """
    if kind == "call":
        spot, strike, rate, dividend = strike, spot, dividend, rate
    x, h = np.linspace(-16, 16, nodes, endpoint=False, retstep=True)
    scale, drift = vol * times[-1] ** 0.5, rate - dividend - vol**2 / 2
    exponent = -((2 * np.pi * fft.rfftfreq(nodes, h)) ** 2) / (2 * times[-1]) - rate
    values = np.zeros(nodes)
    for time, length in zip(times[::-1], np.diff(times, prepend=0)[::-1], strict=True):
        gains = strike - spot * np.exp(drift * time + scale * x) - values
        values = fft.irfft(fft.rfft(values + _positive_part(gains)) * np.exp(length * exponent))
    return values[nodes // 2]


def _positive_part(gains):
    """With the trapezoidal rule's error at each kink taken out, so that differences are smooth."""
    result = np.maximum(gains, 0)
    for i in np.flatnonzero((gains[:-1] > 0) != (gains[1:] > 0)):
        slope = abs(gains[i + 1] - gains[i])
        t = abs(gains[i]) / slope
        result[i : i + 2] += slope * (t * t - t + 1 / 6) / 2 * np.array([1 - t, t])
    return result


def bermudan_greeks(spot, strike, rate, vol, times, kind="put", dividend=0.0):
    """The price and its derivatives, by central differences of fourth order."""
    times, step = np.asarray(times), 0.02

    def value(ds=0.0, dv=0.0, dr=0.0, dt=0.0):
        return bermudan(spot + ds, strike, rate + dr, vol + dv, times - dt, kind, dividend)

    def around(name, size):
        return np.array([value(**{name: i * size}) for i in range(-2, 3)]) / (12 * size)

    ds = step * spot * min(vol * times[0] ** 0.5, 1)
    dr = step * min(abs(rate), vol / times[-1] ** 0.5, 1 / times[-1])
    slope, by_spot = np.array([1, -8, 0, 8, -1]), around("ds", ds)
    return {
        "price": value(),
        "delta": slope @ by_spot,
        "gamma": np.array([-1, 16, -30, 16, -1]) @ by_spot / ds,
        "vega": slope @ around("dv", step * vol / 4),
        "rho": slope @ around("dr", dr),
        "theta": slope @ around("dt", step * times[0]),
    }
