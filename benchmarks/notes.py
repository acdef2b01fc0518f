"""The default beside Sobol points on structured products: `python -m benchmarks.notes [PART]`.

Efficiency is one over variance times time, with the plan made. The rival is the better of `Sobol()`
and `Sobol(BrownianBridge())`. `desk` takes three notes, each written in several ways, and `others`
takes the problems of `benchmarks/structured.py`.
"""

import statistics
import time

import jax
import numpy as np

import jaxsdmc as sd
from benchmarks.harness import check, race, run_parts, show

SAMPLES, KEYS = 2**16, 8
COLUMNS = ("default", "variance ratio", "time ratio", "efficiency", "first call, s")
RIVALS = {"Sobol": sd.Sobol(), "bridge": sd.Sobol(sd.BrownianBridge())}


def against_sobol(model, product, truth=None, accuracy=0.0):
    """The default's row of `COLUMNS`. Variances are the squared error bars of `KEYS` runs."""
    key, began = jax.random.key(0), time.perf_counter()
    plans = {"default": sd.plan(model, product, key)}

    def runner(plan):
        def run(seed):
            key = jax.random.key(seed)
            return sd.price(model, product, key, method=plan, samples=SAMPLES, progress=False)

        return run

    runner(plans["default"])(0)
    first = time.perf_counter() - began
    plans |= {name: sd.plan(model, product, key, method=how) for name, how in RIVALS.items()}
    seconds, runs = race({name: runner(plan) for name, plan in plans.items()}, KEYS)
    values = {name: np.mean([each.value for each in found]) for name, found in runs.items()}
    variances = {name: np.mean([each.stderr**2 for each in found]) for name, found in runs.items()}
    rival = min(RIVALS, key=lambda name: variances[name] * seconds[name])

    if truth is None:
        truth, accuracy = values[rival], 4.5 * (variances[rival] / KEYS) ** 0.5
    check("the default", values["default"], (variances["default"] / KEYS) ** 0.5, truth, accuracy)
    gain, cost = variances[rival] / variances["default"], seconds["default"] / seconds[rival]
    return plans["default"].name, float(gain), cost, float(gain / cost), first


def desk():
    from tests.products.notes import NOTES

    rows = [
        (note, way, *against_sobol(model, product, value, accuracy))
        for note, (model, value, accuracy, ways) in NOTES.items()
        for way, product in ways.items()
    ]
    show("Three notes, over Sobol points", ("note", "written as", *COLUMNS), rows)


def others():
    from benchmarks.structured import PROBLEMS

    rows = [(name, *against_sobol(*problem)) for name, problem in PROBLEMS.items()]
    show("Other problems, over Sobol points", ("problem", *COLUMNS), rows)
    gains = [row[-2] for row in rows]
    print(f"efficiency: least {min(gains):.2g}, median {statistics.median(gains):.2g}")


if __name__ == "__main__":
    run_parts(desk, others)
