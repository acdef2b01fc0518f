"""A problem that is small enough to share, and whose price is known by quadrature."""

import numpy as np

import jaxsdmc as sd
from tests.judging import black

TIMES = sd.grid(1.0, 3)
ASIAN = sd.Asian(50.0, TIMES)
GEOMETRIC = sd.Asian(50.0, TIMES, average="geometric")


def model(spot=50.0, vol=0.3):
    return sd.BlackScholes(spot, 0.05, vol)


def asian_price(spot=50.0, vol=0.3, strike=50.0):
    """Given the last two returns, the average is a multiple of the first price."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    deviation = vol / 3**0.5
    growth = np.exp(0.05 / 3 - deviation**2 / 2 + deviation * nodes)
    multiple = (1 + growth[:, None] * (1 + growth)) / 3
    calls = black(spot * np.exp(0.05 / 3) * multiple, strike, deviation, np.exp(-0.05))
    return weights @ calls @ weights / (2 * np.pi)


def asian_delta(spot=50.0, vol=0.3, strike=50.0):
    return (asian_price(spot + 1e-4, vol, strike) - asian_price(spot - 1e-4, vol, strike)) / 2e-4
