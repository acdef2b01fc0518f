"""Plain sampling in Numba, with `fastmath` on all cores: by `prange`, and by NumPy's generators."""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from benchmarks.peers import DATES, RATE, SPOT, STRIKE, VOL

DRIFT, SHOCK = (RATE - VOL**2 / 2) / DATES, VOL / np.sqrt(DATES)


@numba.njit(fastmath=True, nogil=True)
def _sums(generator, samples):
    total = square = 0.0
    for _ in range(samples):
        level = average = 0.0
        for _ in range(DATES):
            level += DRIFT + SHOCK * generator.standard_normal()
            average += np.exp(level)
        payoff = np.exp(-RATE) * max(SPOT * average / DATES - STRIKE, 0.0)
        total += payoff
        square += payoff * payoff
    return np.array([total, square])


def price(seed, samples):
    """A thread and a ziggurat generator for each core, which beats `prange` and its `randn`."""
    cores = os.cpu_count()
    streams = np.random.SeedSequence(seed).spawn(cores)
    generators = [np.random.Generator(np.random.SFC64(stream)) for stream in streams]
    with ThreadPoolExecutor(cores) as pool:
        mean, square = sum(pool.map(_sums, generators, [samples // cores] * cores)) / samples
    return mean, np.sqrt((square - mean**2) / samples), samples


@numba.njit(fastmath=True, parallel=True)
def price_by_prange(seed, samples):
    total = square = 0.0
    for _path in numba.prange(samples):
        level = average = 0.0
        for _ in range(DATES):
            level += DRIFT + SHOCK * np.random.randn()  # noqa: NPY002
            average += np.exp(level)
        payoff = np.exp(-RATE) * max(SPOT * average / DATES - STRIKE, 0.0)
        total += payoff
        square += payoff * payoff
    mean = total / samples
    return mean, np.sqrt((square / samples - mean**2) / samples), samples
