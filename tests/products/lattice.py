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


def bermudan_put(spot, strike, rate, vol, times, nodes=2**14):
    """Backward induction, with each step's normal law applied by Fourier transform."""
    x = np.linspace(-6, 6, nodes, endpoint=False)
    waves = 2 * np.pi * fft.rfftfreq(nodes, x[1] - x[0])
    exponent = 1j * waves * (rate - vol**2 / 2) - (vol * waves) ** 2 / 2 - rate
    payoff, values = np.maximum(strike - strike * np.exp(x), 0), 0.0
    for length in np.diff(times, prepend=0)[::-1]:
        values = fft.irfft(fft.rfft(np.maximum(values, payoff)) * np.exp(length * exponent))
    near = np.argsort(abs(x - np.log(spot / strike)))[:4]
    return np.polyfit(x[near] - np.log(spot / strike), values[near], 3)[-1]
