"""The default method's variance factors: `python -m benchmarks.variance [CASE ...]`.

A factor is plain sampling's variance over the method's, at equal samples. The method's comes from
its spread over independent keys, and not from its own error bar.
"""

import sys

import jax
import numpy as np

import jaxsdmc as sd
from benchmarks.harness import check, machine, race, show
from tests.references import CASES, case

SAMPLES, KEYS = 2**18, 32
FAMILIES = ("asian_k", "basket_k3", "basket_k4", "basket_k5", "expiry_", "complete_")


def measure(name, model, product, truth, accuracy):
    def run(method):
        return lambda seed: sd.price(
            model, product, jax.random.key(seed), method=method, samples=SAMPLES, progress=False
        )

    seconds, results = race({"auto": run(sd.Auto())}, KEYS)
    plain_seconds, plain = race({"plain": run(sd.Plain())}, 3)
    values = np.array([each.value for each in results["auto"]])
    claimed = np.sqrt(np.mean([each.stderr**2 for each in results["auto"]]))
    spread = values.std(ddof=1)
    check(name, values.mean(), spread / KEYS**0.5, truth, accuracy)
    factor = np.mean([each.stderr**2 for each in plain["plain"]]) / spread**2
    microseconds = (1e6 * each / SAMPLES for each in (seconds["auto"], plain_seconds["plain"]))
    return name, float(factor), float(claimed / spread), *microseconds


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine())
    names = sys.argv[1:] or [name for name in CASES if name.startswith(FAMILIES)]
    show(
        f"Auto at {SAMPLES:,} samples, over {KEYS} keys",
        ("case", "variance factor", "error bar / spread", "µs a sample", "Plain's"),
        [measure(name, *case(name)[:4]) for name in names],
    )
