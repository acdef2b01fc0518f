"""Throughput on one device and on all, in both precisions, with every price checked.

python -m benchmarks.devices [--samples N] [--rounds N]
"""

import argparse

import jax

import jaxsdmc as sd
from benchmarks.harness import check, machine, race, show
from tests.references import case

METHODS = {"Plain": sd.Plain(), "Auto": sd.Auto()}


def measure(name, samples, rounds):
    model, option, truth, accuracy, _ = case("asian_k50")
    plan = sd.plan(model, option, jax.random.key(0), method=METHODS[name])

    def runner(devices):
        def run(seed):
            key = jax.random.key(seed)
            found = sd.price(
                model, option, key, method=plan, samples=samples, devices=devices, progress=False
            )
            check(name, float(found.value), float(found.stderr), truth, accuracy)
            return found

        return run

    counts = sorted({1, jax.device_count()})
    seconds, results = race({count: runner(jax.devices()[:count]) for count in counts}, rounds)
    for count in counts:
        found = results[count][0]
        cost = 1e9 * seconds[count] / (found.samples * 64)
        yield [name, found.value.dtype, count, found, seconds[count], cost]


def main():
    platform = jax.default_backend()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2**21 if platform == "cpu" else 2**28)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    rows = []
    for wide in (False,) if platform == "tpu" else (False, True):
        with jax.enable_x64(wide):
            for name in METHODS:
                rows += measure(name, options.samples, options.rounds)
    show(
        f"asian_k50, {options.samples:,} samples ({machine()})",
        ["method", "precision", "devices", "price", "seconds", "ns per path and step"],
        rows,
    )


if __name__ == "__main__":
    main()
