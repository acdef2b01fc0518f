"""The default method on every CIR, CEV and Heston reference case, at an error of 0.1%.

Run: python -m benchmarks.stepped [WORD ...], where a word picks the cases whose name holds it.
"""

import sys

import jax

import jaxsdmc as sd
from benchmarks.harness import check, machine, show
from tests.references import CASES, case, mentions


def row(name, key):
    model, product, truth, accuracy, _ = case(name)
    estimate = sd.price(model, product, key, rtol=1e-3)
    value, stderr, bias = map(float, (estimate.value, estimate.stderr, estimate.bias))
    print(f"{name}: {estimate} from {estimate.samples:,} samples", file=sys.stderr)
    check(name, value, stderr, truth, accuracy)
    return name, estimate, f"{truth:.6g}", (value - truth) / stderr, bias / stderr, estimate.samples


def main(words):
    jax.config.update("jax_enable_x64", True)
    stepped = [name for name in CASES if mentions(name, "CIR", "CEV", "Heston")]
    names = [name for word in words for name in stepped if word in name] if words else stepped
    show(
        machine(),
        ["case", "estimate", "reference", "gap / stderr", "bias / stderr", "samples"],
        [row(name, jax.random.key(seed)) for seed, name in enumerate(names)],
    )


if __name__ == "__main__":
    main(sys.argv[1:])
