"""The expert's script: scrambled Sobol replicates, PCA paths and a geometric control, in SciPy.

Each replicate works in cache-sized blocks, replicates share the cores, the control's coefficient
is regressed, and the points double only until the error is met.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

from benchmarks.peers import DATES, RATE, SPOT, STRIKE, VOL

REPLICATES, BLOCK = 16, 1024


def geometric_call(drift, covariance):
    mean, deviation = drift.mean(), np.sqrt(covariance.mean())
    d = (mean - np.log(STRIKE)) / deviation
    return np.exp(mean + deviation**2 / 2) * ndtr(d + deviation) - STRIKE * ndtr(d)


def price(seed, tol):
    """The price, its standard error and the number of samples."""
    times = np.arange(1, DATES + 1) / DATES
    drift = np.log(SPOT) + (RATE - VOL**2 / 2) * times
    covariance = VOL**2 * np.minimum.outer(times, times)
    variances, vectors = np.linalg.eigh(covariance)
    loadings = np.ascontiguousarray((vectors * np.sqrt(variances))[:, ::-1].T)
    exact, equal = geometric_call(drift, covariance), np.full(DATES, 1 / DATES)
    streams = np.random.default_rng(seed).spawn(REPLICATES)
    engines = [qmc.Sobol(DATES, rng=stream) for stream in streams]

    def extend(engine, points):
        sums = np.zeros(4)
        for _ in range(points // BLOCK):
            u = engine.random(BLOCK)
            u += 2.0**-31
            logs = ndtri(u, out=u) @ loadings
            logs += drift
            control = np.maximum(np.exp(logs @ equal) - STRIKE, 0) - exact
            payoff = np.maximum(np.exp(logs, out=logs) @ equal - STRIKE, 0)
            sums += payoff.sum(), control.sum(), payoff @ control, control @ control
        return sums

    totals, done, more = np.zeros((REPLICATES, 4)), 0, 4 * BLOCK
    with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
        while True:
            totals += list(pool.map(extend, engines, [more] * REPLICATES))
            done = more = done + more
            payoff, control, cross, square = totals.T / done
            means = np.exp(-RATE) * (payoff - cross.sum() / square.sum() * control)
            stderr = means.std(ddof=1) / np.sqrt(REPLICATES)
            if stderr <= tol:
                return means.mean(), stderr, done * REPLICATES
