"""`greeks` beside bumping `price` on one plan and key: `python -m benchmarks.bumping [NAME ...]`.

Efficiency is one over mean square error times time, with the plan made. Both sides give the price,
delta, gamma, vega and rho, and the first asset's are compared. The rival takes central differences,
each with the best of eight steps. Its bias is read from the next shorter step, on the same paths.
A Bermudan's policy is the same on both sides, so the rival is charged that error too.
"""

import statistics
import sys
from itertools import pairwise

import equinox as eqx
import jax
import numpy as np

import jaxsdmc as sd
from benchmarks.greek_problems import PROBLEMS
from benchmarks.harness import check, machine, race, show

SAMPLES, KEYS = 2**15, 3
FOUR = ("delta", "gamma", "vega", "rho")
STEPS = 0.32 / 2 ** np.arange(9)  # as shares of the spot, of the volatility, and of 10% for a rate


def field(model, name):
    if name != "vol":
        return getattr(model, name)
    if isinstance(model, sd.Heston):
        return model.v0
    return model.vol.level if isinstance(model, sd.LocalVol) else model.vol


def bumped(model, name, share):
    """The model with the first entry of a field moved, and by how much."""
    power = 2 if name == "vol" and isinstance(model, sd.Heston) else 1
    values = np.array(np.asarray(field(model, name)) ** (1 / power))
    step = share * (0.1 if name == "rate" else values.flat[0])
    values.flat[0] += step
    return eqx.tree_at(lambda each: field(each, name), model, np.asarray(values**power)), step


def best_bump(differences):
    """The least mean square error of one run, with that step's value and standard error."""
    found = []
    for longer, shorter in pairwise(differences):
        gaps = 4 / 3 * (longer - shorter)
        bias = max(gaps.mean() ** 2 - gaps.var(ddof=1) / len(gaps), 0.0)
        variance = longer.var(ddof=1) * KEYS / len(longer)
        found.append((variance + bias, longer.mean(), (variance / KEYS + bias) ** 0.5))
    return min(found)


def compare(model, product):
    plan = sd.plan(model, product, jax.random.key(0))
    settings = {"method": plan, "samples": SAMPLES, "progress": False}

    def verb(run, model=model, **more):
        return lambda seed: run(model, product, jax.random.key(seed), **settings, **more)

    def prices(model):
        return np.concatenate([verb(sd.price, model)(seed).replicates for seed in range(KEYS)])

    differences, centre = {greek: [] for greek in FOUR}, prices(model)
    for greek, name in {"delta": "spot", "vega": "vol", "rho": "rate"}.items():
        for share in STEPS:
            (up, step), (down, _) = (bumped(model, name, sign * share) for sign in (1, -1))
            high, low = prices(up), prices(down)
            differences[greek].append((high - low) / (2 * step))
            if greek == "delta":
                differences["gamma"].append((high - 2 * centre + low) / step**2)

    runners = {
        "price": verb(sd.price),
        "first": verb(sd.greeks, which=("delta", "vega", "rho", "theta")),
        "four": verb(sd.greeks, which=FOUR),
    }
    seconds, runs = race(runners, KEYS)
    calls = 1 + 2 * sum(np.size(field(model, name)) for name in ("spot", "vol", "rate"))
    gains = []
    for greek in FOUR:
        ours = [getattr(each, greek) or each.model.vol.level for each in runs["four"]]
        values, stderrs, fixed = np.array(
            [[np.ravel(x)[0] for x in (e.value, e.stderr, e.fixed_stderr)] for e in ours]
        ).T
        theirs, value, stderr = best_bump(differences[greek])
        check(greek, values.mean(), np.hypot(stderr, stderrs.mean()), value, 1e-7 * abs(value))
        theirs += np.mean(fixed**2) * isinstance(product, sd.Bermudan)
        gains.append(
            float(theirs / np.mean(stderrs**2) * calls * seconds["price"] / seconds["four"])
        )
    costs = [seconds[name] / seconds["price"] for name in ("first", "four")]
    return gains, costs, runs["four"][0].gamma.method.split(" on ")[0]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine())
    found = {name: compare(*PROBLEMS[name]) for name in sys.argv[1:] or PROBLEMS}
    rows = [(name, *gains, *costs, how) for name, (gains, costs, how) in found.items()]
    columns = ("problem", *FOUR, "first derivatives", "with gamma", "gamma by")
    show("Efficiency over bumping, and time over the price's", columns, rows)
    gains = [gain for each, _, _ in found.values() for gain in each]
    print(f"efficiency: least {min(gains):.2g}, median {statistics.median(gains):.2g}")
