"""Every method on many problems: `python -m benchmarks.methods [PROBLEM ...] [--only METHOD ...]`.

Each method gets about the same processor time, once compiled, with a plan made beforehand. Its cost
is its squared error times that time: the time to a fixed error, if the error falls as 1/√n from
there. The table has plain sampling's cost over each method's. An error comes from 3 runs, so a
figure is good to about 20%. A name selects all the problems that begin with it.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdmc as sd
from benchmarks.harness import machine, show
from tests.references import case

jax.config.update("jax_enable_x64", True)

SECONDS, KEYS, TRIAL = 0.07, 3, 2**14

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


def measure(model, product, method):
    """The method's value, the standard error of that, and its cost."""
    plan = sd.plan(model, product, jax.random.key(0), method=method)

    def run(seed, samples):
        began = time.process_time()
        key = jax.random.key(seed)
        found = sd.price(model, product, key, method=plan, samples=samples, progress=False)
        return float(found.value), float(found.stderr) ** 2, time.process_time() - began

    run(0, TRIAL)
    samples = max(TRIAL << max(round(np.log2(SECONDS / run(0, TRIAL)[2])), 0), TRIAL)
    values, variances, seconds = zip(*(run(1 + i, samples) for i in range(KEYS)), strict=True)
    return np.mean(values), (np.mean(variances) / KEYS) ** 0.5, np.mean(variances) * min(seconds)


def compare(name, methods):
    results = {}
    for label in methods:
        try:
            results[label] = measure(*PROBLEMS[name], METHODS[label])
        except ValueError as refusal:
            print(f"{name}: {label} is refused: {refusal}")
    value, stderr, cost = results["Auto"]
    for label, (other, error, _) in results.items():
        if not abs(other - value) <= 5 * np.hypot(stderr, error):
            raise SystemExit(f"{name}: {label} gave {other} ± {error}, and Auto {value} ± {stderr}")
    plain, best = results["Plain"][2], min(each[2] for each in results.values())
    gains = (float(plain / results[label][2]) if label in results else "" for label in methods)
    return name, float(cost / best), *gains


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[""])
    parser.add_argument("--only", nargs="*", choices=METHODS, default=METHODS)
    given = parser.parse_args()
    print(machine())
    labels = list(dict.fromkeys(["Plain", "Auto", *given.only]))
    show(
        "Plain's time to a fixed error over each method's",
        ("problem", "Auto / best", *labels),
        [compare(name, labels) for name in PROBLEMS if name.startswith(tuple(given.problems))],
    )
