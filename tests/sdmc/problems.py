"""One small problem with a closed form, which these tests share, and with it their programs."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdmc as sd
from tests.judging import TIMES, black

SIZE, SAMPLES = 2**12, 1000


def model(vol=0.3, rate=0.05):
    return sd.BlackScholes(50.0, rate, vol)


def asian(strike=50.0, kind="call"):
    return sd.Asian(strike, TIMES, kind, average="geometric")


def truth(strike=50.0, vol=0.3, rate=0.05):
    variance = vol**2 * np.minimum.outer(TIMES, TIMES).mean()
    forward = 50 * np.exp((rate - vol**2 / 2) * TIMES.mean() + variance / 2)
    return black(forward, strike, np.sqrt(variance), np.exp(-rate))


def fresh(seed, noise="random"):
    return sd.Database.build(model(), asian(), jax.random.key(seed), SIZE, noise=noise)


@cache
def shared(noise="random"):
    return fresh(0, noise)


def database_mean(database, model, product):
    return database.payoff_by_rank(model, product, points=database.size)[1].mean()


def price(database, model, product, seed=0, samples=SAMPLES, **settings):
    method = sd.SDMC(database, **settings)
    return sd.price(model, product, jax.random.key(seed), method=method, samples=samples)


def shifted(z, by=0.3):
    """Normals with a mean of `by`, and their likelihood ratio."""
    return z + by, jnp.exp(-by * z.sum() - by**2 * z.size / 2)
