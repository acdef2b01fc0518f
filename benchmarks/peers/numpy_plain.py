"""Plain sampling in NumPy: its fastest generator, in place, in blocks, a thread for each core."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.peers import DATES, RATE, SPOT, STRIKE, VOL

BLOCK = 2048


def _sums(stream, blocks):
    generator, sums = np.random.Generator(np.random.SFC64(stream)), np.zeros(2)
    path, weights = (
        np.empty((BLOCK, DATES)),
        np.exp((RATE - VOL**2 / 2) * np.arange(1, DATES + 1) / DATES),
    )
    for _ in range(blocks):
        generator.standard_normal(out=path)
        path *= VOL / np.sqrt(DATES)
        np.exp(np.cumsum(path, axis=1, out=path), out=path)
        payoff = np.exp(-RATE) * np.maximum(path @ (weights * SPOT / DATES) - STRIKE, 0)
        sums += payoff.sum(), payoff @ payoff
    return sums


def price(seed, samples):
    cores = os.cpu_count()
    streams, blocks = np.random.SeedSequence(seed).spawn(cores), samples // BLOCK // cores
    with threadpool_limits(1), ThreadPoolExecutor(cores) as pool:
        mean, square = sum(pool.map(_sums, streams, [blocks] * cores)) / (blocks * BLOCK * cores)
    return mean, np.sqrt((square - mean**2) / samples), samples
