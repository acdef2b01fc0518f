"""The default method on the reference cases with jumps or continuous monitoring, at rtol=1e-3.

Run: python -m benchmarks.exact_cases
"""

import jax

import jaxsdmc as sd
from benchmarks.harness import check, machine, show
from tests.references import CASES, case, mentions


def rows():
    for name in CASES:
        if mentions(name, "continuous", "Merton", "VarianceGamma"):
            model, product, truth, accuracy, _ = case(name)
            found = sd.price(model, product, jax.random.key(0), rtol=1e-3)
            assert found.converged, found
            check(name, found.value, found.stderr, truth, accuracy)
            error = f"{found.stderr / truth:.1e}"
            yield name, f"{truth:.6f}", found, error, found.samples, found.method


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    show(machine(), ["case", "reference", "estimate", "relative", "samples", "method"], rows())
