"""Every reference case by the default method at an error of 0.1%, and then the coverage study.

Run: python -m benchmarks.validate [WORD ...]. Words pick the cases whose name or terms hold one,
such as `Heston` or `continuous`, and leave the study out.
"""

import subprocess
import sys

import jax

import jaxsdmc as sd
from benchmarks.harness import ROOT, check, machine, show
from tests.references import CASES, case, mentions

_POLICY_LOSS = 3e-3  # a Bermudan's price is a lower bound, and may be so much too low


def row(name, key):
    model, product, truth, accuracy, _ = case(name)
    estimate = sd.price(model, product, key, rtol=1e-3)
    value, stderr, bias = map(float, (estimate.value, estimate.stderr, estimate.bias))
    print(f"{name}: {estimate} from {estimate.samples:,} samples", file=sys.stderr)
    if not estimate.converged:
        raise SystemExit(f"{name} has not converged: {estimate.reason}")
    loss = min(max(truth - value, 0), _POLICY_LOSS * truth) if mentions(name, "Bermudan") else 0
    check(name, value + loss, stderr, truth, accuracy)
    gap = max(abs(value - truth) - accuracy, 0) / stderr
    return name, estimate, f"{truth:.6g}", gap, bias / stderr, estimate.samples


def main(words):
    jax.config.update("jax_enable_x64", True)
    names = [n for n in CASES if not words or mentions(n, *words) or any(w in n for w in words)]
    show(
        machine(),
        ["case", "estimate", "reference", "gap / stderr", "bias / stderr", "samples"],
        [row(name, jax.random.key(seed)) for seed, name in enumerate(names)],
    )
    if not words:
        sys.exit(subprocess.call([sys.executable, "-m", "benchmarks.coverage"], cwd=ROOT))


if __name__ == "__main__":
    main(sys.argv[1:])
