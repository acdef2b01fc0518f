"""How often 95% intervals hold the true price: `python -m benchmarks.coverage --help`.

A cell is a method, a problem, a budget and a precision, run with one plan and many keys. A run
misses if it says that it converged and its interval does not hold the price. A cell is `LOW` or
`high` if a binomial test, allowing for the number of cells, tells its misses from 5%. `LOW` is a
failure. `high` is not judged where runs warn, or where the error bar is mostly rounding.
"""

import argparse
import itertools
import sys
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

import jaxsdmc as sd
from benchmarks.harness import machine
from jaxsdmc.core.estimate import rounding_error, stack
from jaxsdmc.runtime.compiling import compiled
from tests.methods.problems import TIMES, asian_price, model
from tests.products.notes import NOTES
from tests.references import case

LA = sd.LinearApproximation()
METHODS = {
    "Auto": sd.Auto(),
    "Plain": sd.Plain(),
    "Antithetic": sd.Antithetic(),
    "Sobol": sd.Sobol(),
    "LatinHypercube": sd.LatinHypercube(LA),
    "Stratified": sd.Stratified(LA, 100),
    "optimal": sd.Stratified(LA, 100, "optimal"),
    "ControlVariates": sd.ControlVariates(),
    "ImportanceSampling": sd.ImportanceSampling(),
    "MomentMatching": sd.MomentMatching(),
    "Weighted": sd.Weighted(),
    "Preintegrated": sd.Preintegrated(),
    "Multilevel": sd.Multilevel(),
    "Richardson": sd.Richardson(sd.Sobol(LA)),
}
ON_STEPS = ("Multilevel", "Richardson")  # they leave an exact model to their inner method
SAMPLES = {"small": 2**10, "large": 2**14}
BUDGETS = [*SAMPLES, "tolerance"]
SIGNIFICANCE = 0.01  # over all the cells together


def asian(strike, vol):
    return model(vol=vol), sd.Asian(strike, TIMES), asian_price(vol=vol, strike=strike), 1e-10


def stepped(method):
    """A call under CEV on 16 steps. Its truth is a long run, extrapolated if the method's is."""
    problem = sd.CEV(1, 0.02, 0.3, 0.4, steps=16), sd.European(1, 1)
    best = sd.Richardson() if method == "Richardson" else sd.Auto()
    truth = sd.price(*problem, jax.random.key(1), method=best, samples=2**20, progress=False)
    return *problem, float(truth.value), float(truth.stderr)


def note(name, way):
    """Its reference value is too coarse to judge the default by, so its truth is a long run."""
    market, *_, ways = NOTES[name]
    truth = sd.price(market, ways["built in"], jax.random.key(1), samples=2**22, progress=False)
    return market, ways[way], float(truth.value), float(truth.stderr)


PROBLEMS = {
    "asian": lambda: asian(50.0, 0.3),
    "rare": lambda: asian(85.0, 0.3),  # about one path in 100 pays
    "volatile": lambda: asian(50.0, 1.0),
    "knock_out": lambda: case("up_and_out_monthly")[:4],
    "digital": lambda: case("digital_k105")[:4],
    "jumps": lambda: case("merton_dhalluin_put")[:4],
    "continuous": lambda: case("barrier_down_in_call_k100")[:4],
    "accrual": lambda: note("range accrual", "built in"),
    "phoenix": lambda: note("Phoenix", "built in"),
    "phoenix_argmax": lambda: note("Phoenix", "argmax"),
    "tarf": lambda: note("TARF", "built in"),
    "tarf_scan": lambda: note("TARF", "scan"),
    "stepped": stepped,
}


class Cell(NamedTuple):
    runs: int
    misses: int
    warned: int
    rounded: bool
    bias: float  # the mean error over the spread

    def verdict(self, cells):
        level = SIGNIFICANCE / cells / 2
        if stats.binom.sf(self.misses - 1, self.runs, 0.05) < level:
            return "LOW"
        judged = not (self.warned or self.rounded)
        return "high" if judged and stats.binom.cdf(self.misses, self.runs, 0.05) < level else ""

    def text(self, cells):
        covered, warned = 1 - self.misses / self.runs, self.warned / self.runs
        return f"{covered:9.1%}{warned:8.0%}{self.bias:+7.2f}  {self.verdict(cells)}"


@compiled
def at_a_budget(market, product, plan, samples, keys):
    return jax.lax.map(
        lambda key: sd.price(market, product, key, method=plan, samples=samples), keys
    )


def at_a_tolerance(market, product, plan, truth, keys):
    def run(key, **budget):
        return jax.device_get(sd.price(market, product, key, method=plan, progress=False, **budget))

    # Just below the first round's usual error, where stopping favours the runs that look lucky.
    usual = np.median([run(~key, samples=plan.first_round).stderr for key in keys[:9]])
    return stack([run(key, tol=max(0.8 * usual, 2 * rounding_error(truth))) for key in keys])


def measure(method, problem, budgets, count):
    market, product, truth, accuracy = problem
    plan = sd.plan(market, product, jax.random.key(0), method=method)
    keys = np.arange(2 * count, dtype=np.uint32).reshape(count, 2)
    for budget in budgets:
        if budget in SAMPLES:
            runs = at_a_budget(market, product, plan, SAMPLES[budget], keys)
        else:
            runs = at_a_tolerance(market, product, plan, truth, keys)
        low, high = runs.interval()
        missed = ((truth < low - accuracy) | (truth > high + accuracy)) & runs.converged
        rounded = np.median(runs.stderr) < 3 * rounding_error(truth) + accuracy
        errors = np.asarray(runs.value, float) - truth
        bias = errors.mean() / max(errors.std(), rounding_error(truth) + accuracy)
        yield Cell(count, int(missed.sum()), int((~runs.converged).sum()), rounded, bias)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, choices in (("methods", METHODS), ("problems", PROBLEMS), ("budgets", BUDGETS)):
        parser.add_argument(f"--{name}", nargs="+", choices=choices, default=list(choices))
    parser.add_argument("--bits", nargs="+", type=int, choices=(64, 32), default=[64, 32])
    parser.add_argument("--keys", type=int, default=400)
    options = parser.parse_args()
    pairs = itertools.product(options.methods, options.problems)
    pairs = [
        (method, name) for method, name in pairs if (method in ON_STEPS) == (name == "stepped")
    ]
    count, failures = len(options.bits) * len(pairs) * len(options.budgets), 0

    print(machine())
    print(f"{'bits':6}{'method':20}{'problem':16}{'budget':10}  covered  warned   bias")
    for bits, (method, name) in itertools.product(options.bits, pairs):
        jax.config.update("jax_enable_x64", bits == 64)
        problem = stepped(method) if name == "stepped" else PROBLEMS[name]()
        cells = measure(METHODS[method], problem, options.budgets, options.keys)
        for budget, cell in zip(options.budgets, cells, strict=True):
            failures += cell.verdict(count) == "LOW"
            print(f"{bits:<6}{method:20}{name:16}{budget:10}{cell.text(count)}", flush=True)
    print(f"{failures} of {count} cells cover too little")
    return failures


if __name__ == "__main__":
    sys.exit(main() > 0)
