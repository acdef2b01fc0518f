"""The calls that the stored files belong to, with their true values. They must never change."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdmc as sd


class Call(NamedTuple):
    run: Callable
    truth: float
    within: float  # a bound on the standard error
    accuracy: float = 0.0  # of the truth


MODEL, ASIAN = sd.BlackScholes(50.0, 0.05, 0.3), sd.Asian(50.0, sd.grid(1.0, 64))
ASIAN_PRICE = 4.0224431169  # `asian_k50` in tests/references.json


def asian(**more):
    return sd.price(MODEL, ASIAN, jax.random.key(0), tol=5e-6, **more)


def barrier(**more):
    option = sd.Barrier(sd.European(50.0, 1.0), sd.grid(1.0, 4), upper=70.0)
    return sd.price(MODEL, option, jax.random.key(0), tol=5e-5, **more)


def padded(**more):
    option = sd.Barrier(sd.European(50.0, 1.0), sd.grid(1.0, 4), upper=70.0)
    return sd.price(MODEL, sd.padded(MODEL, option), jax.random.key(0), tol=5e-5, **more)


def function(**more):
    def f(z):
        return jnp.exp(0.3 * z[0] + 0.4 * z[1])

    return sd.expectation(f, 2, jax.random.key(0), method=sd.Plain(), samples=2**23, **more)


def payoff(**more):
    product = sd.Payoff(lambda s: jnp.maximum(s.mean() - 50.0, 0.0), sd.grid(1.0, 64))
    return sd.price(MODEL, product, jax.random.key(0), method=sd.Plain(), tol=0.02, **more)


def stratified(**more):
    method = sd.Stratified(sd.LinearApproximation(), strata=64)
    return sd.price(MODEL, ASIAN, jax.random.key(0), method=method, tol=3e-3, **more)


def up_and_out():
    """The price of `barrier`, by Gauss-Legendre quadrature in the log price on each date."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    mean, deviation = (0.05 - 0.3**2 / 2) / 4, 0.3 / 2
    x, mass = np.zeros(1), np.ones(1)
    for low in -3.0, -3.0, -3.0, 0.0:
        half = (np.log(70 / 50) - low) / 2
        y = low + half * (nodes + 1)
        density = np.exp(-(((y[:, None] - x - mean) / deviation) ** 2) / 2)
        x, mass = y, half * weights * (density @ mass) / (deviation * np.sqrt(2 * np.pi))
    return np.exp(-0.05) * mass @ (50 * np.exp(x) - 50)


CALLS = {
    "asian": Call(asian, ASIAN_PRICE, 5e-6, 1e-8),
    "barrier": Call(barrier, up_and_out(), 5e-5),
    "padded": Call(padded, up_and_out(), 5e-5),
    "function": Call(function, np.exp(0.125), 3e-4),
    "payoff": Call(payoff, ASIAN_PRICE, 0.02),
    "stratified": Call(stratified, ASIAN_PRICE, 3e-3),
}
