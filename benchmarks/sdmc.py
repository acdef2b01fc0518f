"""Structured database Monte Carlo: `python -m benchmarks.sdmc [PART ...]`.

The parts are `published`, `grid`, `coverage`, `nominal`, `jumps` and `build`; left out, all run.
Sampling variances come from the spread over keys, and not from the method's own error bar.
"""

import sys
import tempfile
from itertools import product as combinations
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsdmc as sd
from benchmarks.harness import check, machine, peak_megabytes, race, show
from tests.references import case

SAMPLES = 1000
TIMES = sd.grid(1.0, 64)
NOMINAL = {"rate": 0.05, "vol": 0.2, "strike": 50.0}
PRODUCTS = {
    "Asian call": lambda strike: sd.Asian(strike, TIMES),
    "lookback put": lambda strike: sd.Lookback(1.0, TIMES),
    "hindsight call": lambda strike: sd.Lookback(1.0, TIMES, "call", strike),
}
# Zhao, Zhou and Vakili's rows: what moves, and the plain, equal and adaptive variances as printed
# and as recomputed by an independent program. They are undiscounted, and of sampling alone.
PUBLISHED = {
    "Asian call": (
        {"vol": 0.1, "strike": 55.0},
        (4.66e-4, 1.10e-4, 1.60e-6),
        (5.0e-4, 9.0e-5, 2.3e-6),
    ),
    "lookback put": ({"vol": 0.3}, (6.57e-2, 1.20e-3, 9.35e-4), (6.0e-2, 1.25e-3, 8.3e-4)),
    "hindsight call": ({"rate": 0.1}, (7.00e-2, 2.76e-3, 9.82e-4), (7.9e-2, 2.8e-3, 1.15e-3)),
}


def problem(name, **moved):
    terms = NOMINAL | moved
    return sd.BlackScholes(50.0, terms["rate"], terms["vol"]), PRODUCTS[name](terms["strike"])


@jax.jit
def _priced(model, product, method, seeds):
    def one(seed):
        return sd.price(model, product, jax.random.key(seed), method=method, samples=SAMPLES)

    return jax.lax.map(one, seeds)


def repeated(model, product, method, keys):
    """The estimates from so many keys, as NumPy arrays."""
    plan = sd.plan(model, product, jax.random.key(0), method=method)
    batches = np.arange(keys).reshape(-1, 100)  # of one size, so that they share a program
    found = [jax.device_get(_priced(model, product, plan, seeds)) for seeds in batches]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *found)


def methods(database):
    """Plain sampling from the database is one stratum."""
    return sd.SDMC(database, 1), sd.SDMC(database, partition="equal"), sd.SDMC(database)


def plain_variance(model, product):
    estimate = sd.price(model, product, jax.random.key(1), method=sd.Plain(), samples=2**19)
    return float(estimate.stderr) ** 2 * estimate.samples / SAMPLES


def published():
    rows = []
    for name, (moved, printed, recomputed) in PUBLISHED.items():
        database = sd.Database.build(*problem(name), jax.random.key(0))
        growth = np.exp((NOMINAL | moved)["rate"])
        labels = ("plain", "equal", "adaptive")
        for label, method, *known in zip(
            labels, methods(database), printed, recomputed, strict=True
        ):
            found = repeated(*problem(name, **moved), method, 2000)
            variance = growth**2 * found.value.var(ddof=1)
            own = growth**2 * np.mean(found.fixed_stderr**2)
            mean = f"{growth * found.value.mean():.4f}"
            rows.append((name, moved, label, mean, variance, *known, variance / known[1], own))
    columns = ("product", "at", "method", "mean", "variance", "printed", "recomputed", "ratio")
    show("The published rows, over 2,000 keys", (*columns, "database's own"), rows)


def grid():
    for name in PRODUCTS:
        database = sd.Database.build(*problem(name), jax.random.key(0))
        strikes = (50.0,) if name == "lookback put" else (45.0, 50.0, 55.0)
        rows, compared = [], methods(database)
        for rate, vol, strike in combinations((0.01, 0.05, 0.1), (0.1, 0.2, 0.3), strikes):
            moved = problem(name, rate=rate, vol=vol, strike=strike)
            values = [np.exp(rate) * repeated(*moved, method, 100).value for method in compared]
            plain, *others = (each.var(ddof=1) for each in values)
            quality = f"{database.order_quality(*moved):.4f}"
            factors = (plain / each for each in others)
            rows.append((rate, vol, strike, f"{values[-1].mean():.4f}", plain, *factors, quality))
        columns = ("rate", "vol", "strike", "mean", "plain variance", "equal's factor")
        show(f"{name}, over 100 keys", (*columns, "adaptive's", "order quality"), rows)


def coverage(databases=400, size=2**14):
    cases = [case(f"asian_k{strike}") for strike in (45, 50, 55)]
    model, nominal = sd.BlackScholes(50.0, 0.05, 0.3), sd.Asian(50.0, TIMES)
    uses = (None, "control", "importance")
    rows = []
    for noise in ("random", "sobol"):
        covered = np.zeros((len(uses), len(cases)), int)
        for seed in range(databases):
            key = jax.random.key(seed)
            database = sd.Database.build(model, nominal, key, size, noise=noise)
            for counts, use in zip(covered, uses, strict=True):
                method = sd.SDMC(database, nominal=use)
                products = [each.product for each in cases]
                estimate = sd.price(model, products, key, method=method, samples=SAMPLES)
                low, high = estimate.interval()
                truth = np.array([each.value for each in cases])
                counts += (low <= truth) & (truth <= high)
        for counts, use in zip(covered, uses, strict=True):
            least = min(stats.binomtest(int(each), databases, 0.95).pvalue for each in counts)
            rows.append((noise, use, *(f"{each / databases:.1%}" for each in counts), least))
    columns = ("noise", "nominal", "strike 45", "50", "55", "least p-value")
    show(
        f"95% intervals that hold the true price, of {databases} databases of {size:,}",
        columns,
        rows,
    )


def total_variance(model, product, methods):
    """The mean and the variance of estimates that each have their own database."""
    estimates = [
        sd.price(model, product, jax.random.key(seed), method=method, samples=SAMPLES)
        for seed, method in enumerate(methods)
    ]
    values = np.array([each.value for each in estimates])
    return values.mean(), values.var(ddof=1), np.mean([float(e.stderr) ** 2 for e in estimates])


def nominal(count=64):
    moved = problem("Asian call", vol=0.21)
    plain = plain_variance(*moved)
    truth = sd.price(*moved, jax.random.key(0), tol=2e-6)
    rows = []
    for noise in ("random", "sobol"):
        keys = map(jax.random.key, range(count))
        databases = [sd.Database.build(*problem("Asian call"), key, noise=noise) for key in keys]
        for use in (None, "importance", "control"):
            compared = (sd.SDMC(each, nominal=use) for each in databases)
            mean, variance, claimed = total_variance(*moved, compared)
            check(f"{noise}, {use}", mean, (variance / count) ** 0.5, float(truth.value), 1e-5)
            rows.append((noise, use, f"{plain / variance:,.0f}", f"{plain / claimed:,.0f}"))
    columns = ("noise", "nominal", "total variance factor", "by its own error bar")
    show(f"The Asian at volatility .21, ordered at .2, over {count} databases", columns, rows)


def jumps(count=100):
    rows = []
    for name, ratio in combinations(
        ("expiry_k50_b60", "complete_k50_b60", "digital_k105"), (0.9, 1.1)
    ):
        model, product, truth, accuracy, _ = case(name)
        away = sd.BlackScholes(model.spot, model.rate, ratio * model.vol)
        compared = (
            sd.SDMC(sd.Database.build(away, product, jax.random.key(seed))) for seed in range(count)
        )
        mean, variance, claimed = total_variance(model, product, compared)
        check(name, mean, (variance / count) ** 0.5, truth, accuracy)
        plain = plain_variance(model, product)
        rows.append((name, ratio, float(plain / variance), float(plain / claimed)))
    columns = ("case", "ordered at volatility ×", "total variance factor", "by its own error bar")
    show(f"Barriers and a digital, over {count} databases", columns, rows)


def build(size=10**7):
    model, product = problem("Asian call")
    unsorted = jnp.asarray(np.random.default_rng(0).standard_normal(size))
    runners = {
        "build": lambda seed: sd.Database.build(model, product, jax.random.key(seed), size),
        "plain": lambda seed: sd.price(
            model, product, jax.random.key(seed), method=sd.Plain(), samples=size, progress=False
        ),
        "sort": lambda seed: jnp.argsort(unsorted).block_until_ready(),
    }
    seconds, results = race(runners, rounds=2)
    database, plain = results["build"][0], results["plain"][0]
    mean = database.nominal_values.mean(dtype=np.float64)
    check("the database", mean, 2**0.5 * float(plain.stderr), float(plain.value))
    with tempfile.TemporaryDirectory() as folder:
        database.save(path := Path(folder) / "asian.sdmc")
        saved = path.stat().st_size / 1e6
    memory = peak_megabytes(
        "import jax; jax.config.update('jax_enable_x64', True)\n"
        "from benchmarks.sdmc import problem, sd\n"
        f"sd.Database.build(*problem('Asian call'), jax.random.key(0), {size})"
    )
    ratio = seconds["build"] / (seconds["plain"] + seconds["sort"])
    columns = ("build, s", "plain, s", "sort, s", "build / (plain + sort)", "peak MiB", "file MB")
    show(f"{size:,} paths on 64 dates", columns, [(*seconds.values(), ratio, memory, saved)])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine())
    parts = {part.__name__: part for part in (published, grid, coverage, nominal, jumps, build)}
    if unknown := set(sys.argv[1:]) - set(parts):
        raise SystemExit(f"no such part: {', '.join(unknown)}. The parts are {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        parts[name]()
