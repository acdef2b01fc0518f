"""A 64-date Asian call, against its peers: `python -m benchmarks.asian [PART ...]`."""

from ast import literal_eval
from functools import partial

import jax
import numpy as np

import jaxsdmc as sd
from benchmarks.harness import check, peak_megabytes, process, race, run_parts, show
from benchmarks.peers import DATES, PRICE, RATE, SPOT, STRIKE, VOL

TOL, SAMPLES = 1e-5, 2**19

SCRIPT = f"""
import jax, jaxsdmc as sd
jax.config.update("jax_enable_x64", True)
model, option = sd.BlackScholes({SPOT}, {RATE}, {VOL}), sd.Asian({STRIKE}, sd.grid(1, {DATES}))
found = sd.price(model, option, jax.random.key({{seed}}), {{budget}})
print((float(found.value), float(found.stderr), found.samples))
"""
EXPERT = "from benchmarks.peers.expert import price; print(tuple(map(float, price({seed}, {tol}))))"


def ours(seed, **settings):
    model, option = sd.BlackScholes(SPOT, RATE, VOL), sd.Asian(STRIKE, sd.grid(1, DATES))
    found = sd.price(model, option, jax.random.key(seed), progress=False, **settings)
    return float(found.value), float(found.stderr), found.samples


def checked_race(runners, **settings):
    seconds, results = race(runners, **settings)
    for name, runs in results.items():
        for value, stderr, _ in runs:
            check(name, value, stderr, PRICE)
    return seconds, results


def report(title, seconds):
    rows = [(name, took, took / seconds["jaxsdmc"]) for name, took in seconds.items()]
    show(title, ("", "seconds", "times jaxsdmc's"), rows)


def warm():
    from benchmarks.peers import expert

    runners = {"jaxsdmc": lambda s: ours(s, tol=TOL), "expert": lambda s: expert.price(s, TOL)}
    report(f"To an error of {TOL}, warm, planning included", checked_race(runners, rounds=7)[0])


def cold():
    runners = {
        "jaxsdmc": lambda s: literal_eval(process(SCRIPT.format(seed=s, budget=f"tol={TOL}"))),
        "expert": lambda s: literal_eval(process(EXPERT.format(seed=s, tol=TOL))),
    }
    report(f"To an error of {TOL}, as a whole process", checked_race(runners, warm=False)[0])


def overhead():
    """Python's share of a call: one with a plan and few samples, against the same under `jit`."""
    model, option = sd.BlackScholes(SPOT, RATE, VOL), sd.Asian(STRIKE, sd.grid(1, DATES))
    keys = [jax.random.key(seed) for seed in range(202)]
    call = partial(sd.price, product=option, method=sd.plan(model, option, keys[0]), samples=256)

    def runner(price):
        def run(seed):
            found = price(model, key=keys[seed])
            return float(found.value), float(found.stderr), found.samples

        return run

    seconds, results = race({"jaxsdmc": runner(call), "under jit": runner(jax.jit(call))}, 201)
    for name, runs in results.items():
        values = np.array(runs)[:, 0]
        check(name, values.mean(), values.std() / len(values) ** 0.5, PRICE)
    report("A call with a plan, on 256 samples", seconds)


def plain():
    from benchmarks.peers import numba_plain, numpy_plain, obvious_jax

    runners = {
        "jaxsdmc": lambda s: ours(s, samples=SAMPLES, method=sd.Plain()),
        "NumPy": lambda s: numpy_plain.price(s, SAMPLES),
        "Numba, generators": lambda s: numba_plain.price(s, SAMPLES),
        "Numba, prange": lambda s: numba_plain.price_by_prange(s, SAMPLES),
        "obvious JAX": lambda s: obvious_jax.price(s, SAMPLES),
    }
    report(f"Plain sampling, {SAMPLES:,} paths", checked_race(runners, rounds=7)[0])


def quantlib():
    """QuantLib would take hours, so its time is scaled up from a short run by its own variance."""
    from benchmarks.peers.quantlib_asian import price

    tuned = {"antitheticVariate": True, "controlVariate": True}
    runners = {
        "jaxsdmc": lambda s: ours(s, tol=TOL),
        "QuantLib, plain": lambda s: price(s, 2**14),
        "QuantLib, antithetic and control": lambda s: price(s, 2**14, **tuned),
    }
    seconds, results = checked_race(runners, rounds=3)
    scale = {name: max(runs[0][1] / TOL, 1) ** 2 for name, runs in results.items()}
    report(f"To an error of {TOL}, extrapolated", {n: t * scale[n] for n, t in seconds.items()})

    sobol = {"controlVariate": True, "brownianBridge": True}
    seconds, results = race({"": lambda s: price(s, 2**18, "lowdiscrepancy", **sobol)}, 1, False)
    check("QuantLib, Sobol", results[""][0][0], 1e-4, PRICE)
    row = (seconds[""], abs(results[""][0][0] - PRICE))
    show("QuantLib, 2^18 Sobol points, no error bar", ("seconds", "true error"), [row])


def memory():
    rows = []
    for method in ("Auto", "Plain"):
        budgets = (f"samples=2**{power}, method=sd.{method}()" for power in (20, 26))
        small, large = (peak_megabytes(SCRIPT.format(seed=0, budget=each)) for each in budgets)
        rows.append((method, small, large, large / small))
    show("Peak memory, MB", ("", "2^20 samples", "2^26 samples", "ratio"), rows)


if __name__ == "__main__":
    run_parts(warm, cold, overhead, plain, quantlib, memory)
