"""Every method on many problems: `python -m benchmarks.methods [PROBLEM ...] [--only METHOD ...]`.

The error to reach is the one that `Auto` has after about 0.05 s. Each method is run, once compiled
and with a plan made beforehand, at a budget that takes about so long and at a sixteenth of it. That
gives its time for a sample, and the power at which its error falls, and so its time to that error.
A name selects all the problems that begin with it.
"""

import argparse
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdmc as sd
from benchmarks.harness import machine
from tests.references import case

jax.config.update("jax_enable_x64", True)

SECONDS, KEYS, LEAST, STEP = 0.05, 4, 2**12, 16

MODEL, DATES = sd.BlackScholes(50, 0.05, 0.3), sd.grid(1, 16)
CIR = sd.CIR(100, 0.05, 1.5, 100, 8, steps=16, scheme=sd.Euler())


def heston(vol_of_vol, rho):
    return sd.Heston(50, 0.05, 0.09, 1.5, 0.09, vol_of_vol, rho, steps=8), sd.European(50, 1)


def pair(correlation):
    model = sd.BlackScholes([100, 105], 0.05, [0.2, 0.3], correlation=correlation)
    return model, sd.BestOf(100, 1)


def knock_in(lower):
    return MODEL, sd.Barrier(sd.European(50, 1), "continuous", lower=lower, knock="in")


def cliquet(s):
    return jnp.maximum(jnp.clip(s[1:] / s[:-1] - 1, -0.05, 0.05).sum(), 0)


def autocallable(s):
    paid = jnp.where(s[3] > 35, 1.0, s[3] / 50)
    for i in (2, 1, 0):
        paid = jnp.where(s[i] >= 50, 1.03 + 0.03 * i, paid)
    return paid


REFERENCES = (
    *("complete_k50_b60", "complete_k50_b70", "lookback_64", "digital_k105"),
    *("basket_krekel_k150", "basket_krekel_rho10"),
    *("merton_haug_k110_l1_g50", "merton_haug_k100_l1_g75"),
    *("vg_fang_oosterlee_t0.1", "vg_quantlib1_call_k6000"),
)
PROBLEMS = {
    "asian_16_k50": (MODEL, sd.Asian(50, DATES)),
    "asian_16_k80": (MODEL, sd.Asian(80, DATES)),
    "geometric_16": (MODEL, sd.Asian(50, DATES, average="geometric")),
    "best_of_rho60": pair(0.6),
    "best_of_rho-60": pair(-0.6),
    "knock_in_continuous_45": knock_in(45),
    "knock_in_continuous_35": knock_in(35),
    "payoff_cliquet": (MODEL, sd.Payoff(cliquet, DATES)),
    "payoff_autocallable": (MODEL, sd.Payoff(autocallable, sd.grid(1, 4))),
    "cir_asian_16_k100": (CIR, sd.Asian(100, DATES)),
    "cir_asian_16_k180": (CIR, sd.Asian(180, DATES)),
    "heston_call_8_mild": heston(0.3, -0.5),
    "heston_call_8_wild": heston(1.0, -0.9),
    "bermudan_put_8": (MODEL, sd.Bermudan(sd.European(50, 1, "put"), sd.grid(1, 8))),
    **{name: case(name)[:2] for name in REFERENCES},
}

ROTATED = sd.Sobol(sd.ActiveSubspace())
METHODS = {
    "Plain": sd.Plain(),
    "Auto": sd.Auto(),
    "Preint": sd.Preintegrated(),
    "Sobol(AS)": ROTATED,
    "Sobol(BB)": sd.Sobol(sd.BrownianBridge()),
    "CV(Sobol)": sd.ControlVariates(ROTATED),
    "CV": sd.ControlVariates(),
    "IS": sd.ImportanceSampling(),
    "Strat": sd.Stratified(sd.LinearApproximation(), 200, "optimal"),
    "LHS": sd.LatinHypercube(sd.ActiveSubspace()),
    "Anti": sd.Antithetic(),
    "Moments": sd.MomentMatching(),
    "Weighted": sd.Weighted(),
    "Multilevel": sd.Multilevel(),
}


class Curve(NamedTuple):
    """A method's variance and seconds at `samples`, and the same at a sixteenth of them."""

    value: float
    samples: int
    variances: np.ndarray
    seconds: np.ndarray

    def time_to(self, variance):
        # Below the smaller budget nothing is known, so no method is credited with less time.
        power = np.clip(np.log(self.variances[0] / self.variances[1]) / np.log(STEP), 1, 3)
        share = max((self.variances[1] / variance) ** (1 / power), 1 / STEP)
        slope = max(self.seconds[1] - self.seconds[0], self.seconds[1] / 4) / (1 - 1 / STEP)
        return float(self.seconds[1] + slope * (share - 1))


def measure(model, product, method):
    plan = sd.plan(model, product, jax.random.key(0), method=method)

    def run(seed, samples):
        began = time.perf_counter()
        key = jax.random.key(seed)
        found = sd.price(model, product, key, method=plan, samples=samples, progress=False)
        return float(found.value), float(found.stderr) ** 2, time.perf_counter() - began

    samples = STEP * LEAST
    run(0, samples)
    samples <<= max(round(np.log2(SECONDS / min(run(0, samples)[2] for _ in range(3)))), 0)
    runs = np.array([[run(1 + i, n) for n in (samples // STEP, samples)] for i in range(KEYS)])
    return Curve(runs[:, 1, 0].mean(), samples, runs[..., 1].mean(axis=0), runs[..., 2].min(axis=0))


def compare(name, methods):
    model, product = PROBLEMS[name]
    # An exact model has no levels, and would only repeat `Plain`.
    labels = [each for each in methods if each != "Multilevel" or model.stepping]
    curves = {label: measure(model, product, METHODS[label]) for label in labels}
    auto = curves["Auto"]
    for label, curve in curves.items():
        stderr = np.sqrt((curve.variances[1] + auto.variances[1]) / KEYS)
        if not abs(curve.value - auto.value) <= 5 * stderr:
            raise SystemExit(f"{name}: {label} gave {curve.value} and Auto {auto.value} ± {stderr}")
    times = {label: curve.time_to(auto.variances[1]) for label, curve in curves.items()}
    return name, *(
        f"{times[each] / times['Auto']:.2g}" if each in times else "" for each in methods
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[""])
    parser.add_argument("--only", nargs="*", choices=METHODS, default=METHODS)
    given = parser.parse_args()
    print(machine())
    labels = list(dict.fromkeys(["Auto", *given.only]))
    print("Each method's time to a fixed error over Auto's")
    print("problem", *labels, sep=" | ")
    for name in PROBLEMS:
        if name.startswith(tuple(given.problems)):
            print(*compare(name, labels), sep=" | ", flush=True)
