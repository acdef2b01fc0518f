"""The accuracy and memory of Greeks: `python -m benchmarks.greeks [PART ...]`."""

import jax
import numpy as np
from scipy import stats

import jaxsdmc as sd
from benchmarks.harness import check, peak_megabytes, race, run_parts, show
from tests.references import CASES, case

FOUR = ("delta", "gamma", "vega", "rho")
SAMPLES = 2**18


def accuracy():
    rows = []
    for name in (name for name, each in CASES.items() if "greeks" in each):
        model, product, _, _, truths = case(name)
        found = sd.greeks(model, product, jax.random.key(0), samples=SAMPLES, progress=False)
        row = [name]
        for greek in FOUR:
            estimate, truth = getattr(found, greek), truths[greek]
            check(f"{name}'s {greek}", estimate.value, estimate.stderr, truth, 1e-5 * abs(truth))
            row.append(float(estimate.stderr / (abs(truth) or 1)))
        rows.append([*row, found.gamma.method.split(" on ")[0]])
    show(f"Relative standard errors at {SAMPLES:,} samples", ("case", *FOUR, "gamma by"), rows)


def quantlib():
    """QuantLib's time is scaled up from short runs, by the spread between them."""
    from benchmarks.peers.quantlib_asian import bumped

    model, product, _, _, truths = case("asian_k50")
    three = np.array([truths[greek] for greek in FOUR[:3]])

    def ours(seed):
        found = sd.greeks(model, product, jax.random.key(seed), samples=2**12, which=FOUR[:3])
        for greek, truth in zip(FOUR, three, strict=False):
            check(greek, getattr(found, greek).value, getattr(found, greek).stderr, truth, 1e-5)
        return [getattr(found, greek).stderr for greek in FOUR[:3]]

    # The widest bumps whose bias stays near the target, which leave the least variance.
    tuned = {"antitheticVariate": True, "controlVariate": True}
    runners = {"jaxsdmc": ours, "QuantLib": lambda s: bumped(s, 2**10, 0.75, 0.01, **tuned)}
    seconds, results = race(runners, rounds=24)
    theirs = np.array(results["QuantLib"])
    for values, truth in zip(theirs.T, three, strict=True):
        check("QuantLib", values.mean(), stats.sem(values), truth, 2e-3 * truth)
    errors = {"jaxsdmc": np.max(results["jaxsdmc"], axis=0), "QuantLib": theirs.std(0, ddof=1)}
    needed = {n: seconds[n] * max((errors[n] / three).max() / 1e-3, 1) ** 2 for n in runners}
    rows = [(name, float(took), float(took / needed["jaxsdmc"])) for name, took in needed.items()]
    show("To 0.1% on delta, gamma and vega, warm", ("", "seconds", "times jaxsdmc's"), rows)


def memory():
    script = """
import jax, jaxsdmc as sd
option, key = sd.Asian(50, sd.grid(1, 64)), jax.random.key(0)
value = lambda model: sd.price(model, option, key, method=sd.Plain(), samples=2**{}).value
jax.grad(value)(sd.BlackScholes(50, 0.05, 0.3)).spot.block_until_ready()
"""
    small, large = (peak_megabytes(script.format(power)) for power in (16, 22))
    show("Peak memory of jax.grad, MB", ("2^16 samples", "2^22 samples"), [(small, large)])


if __name__ == "__main__":
    run_parts(accuracy, quantlib, memory)
