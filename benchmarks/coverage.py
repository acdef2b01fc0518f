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
from benchmarks.harness import machine, show
from jaxsdmc.driver.summary import rounding_error
from tests.methods.problems import TIMES, asian_price, model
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
}
SAMPLES = {"small": 2**10, "large": 2**15}
BUDGETS = [*SAMPLES, "tolerance"]
SIGNIFICANCE = 0.01  # over all the cells together


def asian(strike, vol):
    return model(vol=vol), sd.Asian(strike, TIMES), asian_price(vol=vol, strike=strike), 1e-10


PROBLEMS = {
    "asian": lambda: asian(50.0, 0.3),
    "rare": lambda: asian(85.0, 0.3),  # about one path in 100 pays
    "volatile": lambda: asian(50.0, 1.0),
    "knock_out": lambda: case("up_and_out_monthly")[:4],
    "digital": lambda: case("digital_k105")[:4],
    "jumps": lambda: case("merton_dhalluin_put")[:4],
}


class Cell(NamedTuple):
    runs: int
    misses: int
    warned: int
    rounded: bool

    def verdict(self, cells):
        level = SIGNIFICANCE / cells / 2
        if stats.binom.sf(self.misses - 1, self.runs, 0.05) < level:
            return "LOW"
        judged = not (self.warned or self.rounded)
        return "high" if judged and stats.binom.cdf(self.misses, self.runs, 0.05) < level else ""

    def text(self, cells):
        warned = f"({self.warned / self.runs:.0%} warn)" * bool(self.warned)
        parts = (f"{100 * (1 - self.misses / self.runs):.1f}", warned, self.verdict(cells))
        return " ".join(filter(None, parts))


def measure(method, problem, budget, keys):
    market, product, truth, accuracy = problem
    plan = sd.plan(market, product, jax.random.key(keys), method=method)

    def run(seed, **arguments):
        key = jax.random.key(seed)
        found = sd.price(market, product, key, method=plan, progress=False, **arguments)
        return jax.device_get(found)

    if budget in SAMPLES:
        arguments = {"samples": SAMPLES[budget]}
    else:
        # Just below the first round's usual error, where stopping favours runs that look lucky.
        usual = np.median([run(keys + i, samples=plan.first_round).stderr for i in range(9)])
        arguments = {"tol": max(0.8 * usual, 2 * rounding_error(truth))}
    runs = [run(seed, **arguments) for seed in range(keys)]
    low, high = np.array([each.interval() for each in runs]).T
    converged = np.array([each.converged for each in runs])
    missed = (truth < low - accuracy) | (truth > high + accuracy)
    rounded = np.median([each.stderr for each in runs]) < 3 * rounding_error(truth) + accuracy
    return Cell(keys, int((missed & converged).sum()), int((~converged).sum()), rounded)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, choices in (("methods", METHODS), ("problems", PROBLEMS), ("budgets", BUDGETS)):
        parser.add_argument(f"--{name}", nargs="+", choices=choices, default=list(choices))
    parser.add_argument("--bits", nargs="+", type=int, choices=(64, 32), default=[64, 32])
    parser.add_argument("--keys", type=int, default=400)
    options = parser.parse_args()
    axes = (options.bits, options.problems, options.methods, options.budgets)
    count, failures = np.prod([len(each) for each in axes]), 0

    print(machine())
    for bits, name in itertools.product(options.bits, options.problems):
        jax.config.update("jax_enable_x64", bits == 64)
        problem, rows = PROBLEMS[name](), []
        for method in options.methods:
            cells = [measure(METHODS[method], problem, b, options.keys) for b in options.budgets]
            failures += sum(cell.verdict(count) == "LOW" for cell in cells)
            rows.append([method, *(cell.text(count) for cell in cells)])
        show(f"{name}, {bits} bits: % covered", ["method", *options.budgets], rows)
    print(f"{failures} of {count} cells cover too little")
    return failures


if __name__ == "__main__":
    sys.exit(main() > 0)
