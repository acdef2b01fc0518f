"""Time to a total error of 0.05% under Heston, against QuantLib's Monte Carlo engines.

Run: python -m benchmarks.heston [case ...]

QuantLib is given few steps, is charged for no bias, and takes only the samples that its variance
calls for. Past 100,000 of them, its time is scaled up from a run of that size.
"""

import math
import sys
import time
from functools import partial

import jax
import numpy as np

import jaxsdmc as sd
from benchmarks.harness import check, machine, race, show
from benchmarks.peers import quantlib_heston
from jaxsdmc.stepping.bias import ALLOWED
from tests.references import case

RTOL, MOST = 5e-4, 100_000
PLAIN, ANTITHETIC, CONTROL = {}, {"antitheticVariate": True}, {"controlVariate": True}
PEERS = {
    "heston_lewis_call_k100": (8, {"plain": PLAIN, "antithetic": ANTITHETIC}),
    "heston_asian_ballestra": (12, {"plain": PLAIN, "antithetic": ANTITHETIC, "control": CONTROL}),
}


def rows(name):
    model, product, truth, accuracy, _ = case(name)
    steps, settings = PEERS[name]

    def ours(seed, method=sd.Auto()):
        estimate = sd.price(model, product, jax.random.key(seed), method=method, rtol=RTOL)
        error = math.hypot(estimate.stderr, estimate.bias)
        assert estimate.converged
        assert error <= RTOL * truth * math.hypot(1, ALLOWED)  # a small bias is not in `stderr`
        return float(estimate.value), error

    began = time.perf_counter()
    ours(9)
    first = time.perf_counter() - began
    plan = sd.plan(model, product, jax.random.key(9), rtol=RTOL)
    runners = {"jaxsdmc": ours, "jaxsdmc, plan made": partial(ours, method=plan)}
    scales = dict.fromkeys(runners, 1.0)
    for label, chosen in settings.items():
        peer = partial(quantlib_heston.price, model, product, steps=steps, **chosen)
        needed = math.ceil(10_000 * (peer(9, 10_000)[1] / (RTOL * truth)) ** 2)
        runners[f"QuantLib, {label}"] = partial(peer, samples=min(needed, MOST))
        scales[f"QuantLib, {label}"] = max(needed / MOST, 1.0)
    seconds, results = race(runners, rounds=5, warm=False)
    for label, scale in scales.items():
        for value, error in results[label]:
            check(label, value, error, truth, accuracy)
        error = np.mean([error for _, error in results[label]]) / scale**0.5 / truth
        total = seconds[label] * scale
        yield name, label, f"{error:.3%}", total, total / seconds["jaxsdmc"]
    yield name, "jaxsdmc, first call", "", first, first / seconds["jaxsdmc"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    table = [row for name in sys.argv[1:] or PEERS for row in rows(name)]
    show(machine(), ["case", "pricer", "error", "seconds", "ratio"], table)
