"""Bermudans: both bounds on the reference cases, and time to a total error of 0.2%.

Run: python -m benchmarks.bermudan [bounds] [race]

Both sides of the race fit their policy within the time. QuantLib is charged for no low bias, and
takes only the samples that its variance calls for.
"""

import math
import sys
import time
from functools import partial

import jax
import numpy as np

import jaxsdmc as sd
from benchmarks.harness import check, machine, race, show
from tests.references import CASES, case, mentions

RTOL = 2e-3


def bounds():
    key = jax.random.key(0)
    for name in (name for name in CASES if mentions(name, "Bermudan")):
        model, product, truth, accuracy, _ = case(name)
        plan = sd.plan(model, product, key)
        lower = sd.price(model, product, key, method=plan, samples=2**16)
        upper = sd.upper_bound(model, product, key, plan=plan)
        assert lower.stderr <= 1e-3 * truth
        assert 0.997 * truth <= lower.value <= truth + 4 * lower.stderr + accuracy
        assert truth <= upper.value + 4 * upper.stderr + accuracy
        yield name, f"{truth:.4f}", lower, f"{lower.value / truth - 1:+.3%}", upper


def times():
    from benchmarks.peers import quantlib_bermudan

    model, product, truth, *_ = case("bermudan_put_ls_s40_v20_t1")

    def ours(seed):
        estimate = sd.price(model, product, jax.random.key(seed), rtol=RTOL)
        assert math.hypot(estimate.stderr, estimate.value - truth) <= RTOL * truth
        return float(estimate.value), float(estimate.stderr)

    began = time.perf_counter()
    ours(9)
    first = time.perf_counter() - began
    runners = {"jaxsdmc": ours}
    for label, antithetic in {"QuantLib": False, "QuantLib, antithetic": True}.items():
        settings = {"training": 4096, "order": 3, "antithetic": antithetic}
        peer = partial(quantlib_bermudan.price, model, product, **settings)
        needed = math.ceil(10_000 * (peer(9, 10_000)[1] / (RTOL * truth)) ** 2)
        runners[label] = partial(peer, samples=needed)
    seconds, results = race(runners, rounds=3, warm=False)
    for label, found in results.items():
        value, stderr = np.mean(found, axis=0)
        check(label, value, stderr, truth, accuracy=5 * RTOL * truth)
        errors = f"{stderr / truth:.3%}", f"{value / truth - 1:+.3%}"
        yield label, *errors, seconds[label], seconds[label] / seconds["jaxsdmc"]
    yield "jaxsdmc, first call", "", "", first, first / seconds["jaxsdmc"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = sys.argv[1:] or ["bounds", "race"]
    if "race" in parts:  # First, so that its first call finds nothing compiled.
        show(machine(), ["pricer", "standard error", "off by", "seconds", "ratio"], times())
    if "bounds" in parts:
        show(machine(), ["case", "reference", "lower", "off by", "upper"], bounds())
