"""What the martingale control gains on stepped models, beside Sobol points on the bridge.

Run: python -m benchmarks.martingale [problem ...]

Variances are from the spread of 128 replicates of 1,024 samples, so a ratio is good to about 20%.
Times are of the processor, with the plan made.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdmc as sd
from benchmarks.harness import check, machine, show
from jaxsdmc.methods.martingale_control import MartingaleControl
from jaxsdmc.methods.quadratic_control import DetrendedSobol

STEPS, KEYS, SAMPLES = 48, 8, 2**14
MONTHS, WEEKS = sd.grid(1, 12), sd.grid(1, STEPS)
BRIDGE = sd.Sobol(sd.BrownianBridge())


def cliquet(s):
    return jnp.maximum(jnp.clip(s[1:] / s[:-1] - 1, -0.03, 0.03).sum(), 0)


def variance_call(s):
    return jnp.maximum((jnp.diff(jnp.log(s)) ** 2).sum() - 0.04, 0)


def problems():
    models = {
        "heston": sd.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.5, -0.7, steps=STEPS),
        "local": sd.LocalVol(100, 0.03, lambda t, s: 2 * s**-0.5 * (1 + 0.1 * t), steps=STEPS),
    }
    products = {
        "lookback": sd.Payoff(lambda s: s.max() - s[-1], WEEKS),
        "variance": sd.Payoff(variance_call, np.append(0, WEEKS)),
        "cliquet": sd.Payoff(cliquet, np.append(0, MONTHS)),
        "asian": sd.Asian(100, MONTHS),
        "call": sd.European(100, 1),
    }
    return {f"{a}_{b}": (models[a], products[b]) for a in models for b in products}


def methods(name):
    found = {"bridge": BRIDGE, "default": sd.Auto(), "control": MartingaleControl(BRIDGE)}
    if name.endswith(("asian", "call")):
        found["control"] = sd.Preintegrated(MartingaleControl(DetrendedSobol()))
    return found


def measure(model, product, method):
    """The plan's name, the price, the variance of a replicate, and the seconds of a run."""
    plan = sd.plan(model, product, jax.random.key(0), method=method)
    replicates, seconds = [], []
    for seed in range(KEYS):
        began = time.process_time()
        found = sd.price(model, product, jax.random.key(seed), method=plan, samples=SAMPLES)
        seconds.append(time.process_time() - began)
        replicates += np.asarray(found.replicates).tolist()
    return plan.name, np.mean(replicates), np.var(replicates, ddof=1), min(seconds)


def rows(name):
    results = [measure(*problems()[name], method) for method in methods(name).values()]
    _, truth, usual, cost = results[0]
    for plan, value, variance, seconds in results[1:]:
        check(plan, value, ((variance + usual) / (16 * KEYS)) ** 0.5, truth)
        yield name, plan, usual / variance, seconds / cost, usual / variance * cost / seconds


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    table = [row for name in sys.argv[1:] or problems() for row in rows(name)]
    show(machine(), ["problem", "method", "variance factor", "time", "efficiency"], table)
