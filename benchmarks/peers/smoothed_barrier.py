"""An up-and-out call under a local volatility grid, as a careful JAX user writes it by hand.

The barrier is a ramp, so that `jax.grad` sees it. The grid is interpolated in time once for all
paths, its spots are known to be evenly spaced, and paths go in blocks that fit the cache.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

BLOCK, REPLICATES = 512, 16


def smoothed_barrier(strike, barrier, maturity, steps, spots, times, samples):
    """Functions of `(spot, vols, width, key)`: the price, and that with its delta and vegas. Each
    result has its replicates on the last axis. The interest rate is 0."""
    return _compiled(strike, barrier, maturity, steps, tuple(spots), tuple(times), samples)


@cache
def _compiled(strike, barrier, maturity, steps, spots, times, samples):
    dt, cells = maturity / steps, len(spots) - 1
    starts = dt * np.arange(steps)
    weights = np.stack([np.interp(starts, times, node) for node in np.eye(len(times))], axis=1)

    def block(spot, rows, width, key):
        def step(state, inputs):
            (price, alive), (row, z) = state, inputs
            place = jnp.clip((price - spots[0]) * (cells / (spots[-1] - spots[0])), 0, cells)
            i = jnp.minimum(place.astype(np.int32), cells - 1)
            height, slope = (x.at[i].get(mode="promise_in_bounds") for x in (row, jnp.diff(row)))
            deviation = (height + slope * (place - i)) * dt**0.5
            price *= jnp.exp(deviation * (z - deviation / 2))
            return (price, alive * jnp.clip(0.5 + (barrier - price) / (2 * width), 0, 1)), None

        z = jax.random.normal(key, (steps, BLOCK), np.float32).astype(float)
        start = (jnp.full(BLOCK, spot, float), jnp.ones(BLOCK))
        (price, alive), _ = lax.scan(jax.checkpoint(step, prevent_cse=False), start, (rows, z))
        return (alive * jnp.maximum(price - strike, 0)).mean()

    def mean(term, key):
        keys = jax.random.split(key, samples // REPLICATES // BLOCK)
        return jax.tree.map(lambda each: each.mean(axis=0), lax.map(term, keys))

    @jax.jit
    def price(spot, vols, width, key):
        return mean(partial(block, spot, weights @ vols.T, width), key)

    @jax.jit
    def gradient(spot, vols, width, key):
        both = partial(jax.value_and_grad(block, (0, 1)), spot, weights @ vols.T, width)
        value, (delta, by_row) = mean(both, key)
        return value, delta, by_row.T @ weights

    return partial(_on_all_cores, price), partial(_on_all_cores, gradient)


def _on_all_cores(replicate, spot, vols, width, key):
    def run(key):
        return jax.device_get(replicate(spot, vols, width, key))

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        found = list(pool.map(run, jax.random.split(key, REPLICATES)))
    return jax.tree.map(lambda *each: np.stack(each, axis=-1), *found)
