"""Costs, and the gains of `Learned`: `python -m benchmarks.stratifying [cost] [learned]`."""

import sys

import jax

import jaxsdmc as sd
from benchmarks.harness import check, machine, race, show
from tests.references import case

SAMPLES, KEYS = 2**19, 4
METHODS = {
    "plain": sd.Plain(),
    "one": sd.Stratified(sd.LinearApproximation()),
    "one, optimal": sd.Stratified(sd.LinearApproximation(), allocation="optimal"),
    "two": sd.Stratified(sd.LinearTransformation(2)),
    "two, skewed, optimal": sd.Stratified(
        [sd.LinearApproximation(), sd.BrownianBridge()], allocation="optimal"
    ),
}


def priced(name, method, seed):
    model, product, truth, accuracy, _ = case(name)
    key = jax.random.key(seed)
    found = sd.price(model, product, key, method=method, samples=SAMPLES, progress=False)
    check(name, float(found.value), float(found.stderr), truth, accuracy)
    return float(found.stderr) ** 2 * found.samples


def cost():
    rows = []
    for name in ("asian_k50", "expiry_k50_b60", "basket_k40", "cir_asian_k100"):
        problem = (*case(name)[:2], jax.random.key(0))
        plans = {label: sd.plan(*problem, method=method) for label, method in METHODS.items()}
        runners = {
            label: lambda seed, name=name, plan=plan: priced(name, plan, seed)
            for label, plan in plans.items()
        }
        plain, *others = race(runners, rounds=7)[0].values()
        rows.append([name, round(1e9 * plain / SAMPLES), *(each / plain for each in others)])
    show("Time per sample: plain's in ns, and the others' over it", ["case", *METHODS], rows)


def learned():
    rows = []
    for name, count, allocation in (("lookback_64", 1, "equal"), ("expiry_k50_b60", 2, "optimal")):
        method = sd.Stratified(sd.Learned(count), allocation=allocation)
        left = [priced(name, method, seed) for seed in range(KEYS)]
        plain = priced(name, sd.Plain(), 0)
        rows.append([name, count, allocation, plain, min(left), max(left), plain / max(left)])
    columns = ("case", "directions", "allocation", "plain", "least", "most", "least factor")
    show(f"Variance per sample with Learned, over {KEYS} keys", columns, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine())
    for part in sys.argv[1:] or ("cost", "learned"):
        {"cost": cost, "learned": learned}[part]()
