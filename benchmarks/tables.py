"""Both published stratification tables: `python -m benchmarks.tables [--samples N] [CASE ...]`.

`tables.csv` holds the figures as printed by Jourdain, Lapeyre and Sabino, for 1,000 strata and
2,000,000 samples. A cell is the variance per sample with equal / optimal allocation. Each of ours
stands over the printed one, and has a * where it is more than 1.3 times that. Every price is
checked against the reference. `Learned` and the columns with `PCA()` are not in the paper.
"""

import argparse
import csv
from pathlib import Path

import jax
import numpy as np
from rich.console import Console
from rich.progress import track

import jaxsdmc as sd
from benchmarks.harness import check, machine, show
from tests.references import case

NORMALS = 2**25  # in a run: the paper's sample count in 16 dimensions, and a quarter of it in 64
LHS_POINTS, LHS_RUNS = 4096, 12  # of 16 replicates each, whose spread gives the variance to 10%
KEY = jax.random.key(0)
LA = sd.LinearApproximation()

with Path(__file__).with_suffix(".csv").open() as file:
    PRINTED = {row["case"]: row for row in csv.DictReader(file)}


def papers_pca(model, dim):
    """The leading eigenvector of the covariance, which the paper takes for a direction of z."""
    if model.spot.ndim:
        correlation = model.correlation + (1 - model.correlation) * np.eye(dim)
        covariance = np.outer(model.vol, model.vol) * correlation
    else:
        covariance = np.minimum.outer(*[np.arange(1, dim + 1)] * 2)
    return np.abs(np.linalg.eigh(covariance)[1][:, -1])


def finders(model, dim):
    return {
        "GHS": sd.GHS(),
        "LT": sd.LinearTransformation(),
        "LA": LA,
        "PCA": papers_pca(model, dim),
        "2 GHS": sd.GHS(2),
        "2 LA": sd.LinearApproximation(2),
        "2 LT": sd.LinearTransformation(2),
        "LA + PCA": [LA, papers_pca(model, dim)],
        "PCA()": sd.PCA(),
        "LA + PCA()": [LA, sd.PCA()],
    }


def most(printed):
    """The largest figure that is within 1.3 times a printed one, allowing for its rounding."""
    return 1.3 * (float(printed) + 10.0 ** -len(printed.partition(".")[2]) / 2)


def beside(variances, printed=""):
    theirs = printed.split("/") if printed else [""] * len(variances)
    marks = [
        "*" if each and v > most(each) else "" for v, each in zip(variances, theirs, strict=True)
    ]
    ours = [np.format_float_positional(v, 3, fractional=False, trim="-") for v in variances]
    return (
        "/".join(x.removeprefix("0") + mark for x, mark in zip(ours, marks, strict=True))
        + f"\n{printed}"
    )


def measure(name, samples):
    model, product, truth, accuracy, _ = case(name)
    printed = PRINTED[name]
    dim = sd.plan(model, product, KEY, method=sd.Sobol(LA)).directions.shape[1]

    def run(method, key=KEY, samples=samples or NORMALS // dim):
        return sd.price(model, product, key, method=method, samples=samples, progress=False)

    def variance(method):
        found = run(method)
        check(f"{name}, {found.method}", float(found.value), float(found.stderr), truth, accuracy)
        runs.append(found)
        return float(found.stderr) ** 2 * found.samples

    runs = []
    row = {"case": name, "price": "", "plain": beside([variance(sd.Plain())], printed["plain"])}
    for column, finder in finders(model, dim).items():
        if printed.get(column) != "":  # the paper leaves some columns out of some rows
            both = [variance(sd.Stratified(finder, 1000, how)) for how in ("equal", "optimal")]
            row[column] = beside(both, printed.get(column, ""))
    row["Learned"] = beside([variance(sd.Stratified(sd.Learned()))])

    plan = sd.plan(model, product, KEY, method=sd.LatinHypercube(sd.LinearTransformation(dim)))
    means = np.concatenate(
        [run(plan, jax.random.key(i), 16 * LHS_POINTS).replicates for i in range(LHS_RUNS)]
    )
    check(f"{name}, LHS", means.mean(), means.std(ddof=1) / len(means) ** 0.5, truth, accuracy)
    row["LHS"] = beside([means.var(ddof=1) * LHS_POINTS], printed["LHS"])
    row["price"] = f"{min(runs, key=lambda each: float(each.stderr))}\n{printed['price']}"
    return row


def show_rows(title, rows):
    order = [*next(iter(PRINTED.values())), "Learned", "PCA()", "LA + PCA()"]
    columns = [column for column in order if any(column in row for row in rows)]
    for part in (columns[:7], columns[:1] + columns[7:]) if rows else ():
        show(title, part, [[row.get(column, "") for column in part] for row in rows])


def show_angles():
    rows = []
    for name, printed in (("asian_k45", "1.04°"), ("asian_k50", "1.35°"), ("asian_k55", "1.74°")):
        model, product, *_ = case(name)
        found = sd.angles(model, product, KEY, [LA, sd.GHS(), papers_pca(model, 64), sd.PCA()])
        rows.append([name, printed, *(f"{angle:.2f}°" for angle in found.degrees[0, 1:])])
    columns = ("case", "GHS, printed", "GHS", "the paper's PCA (printed: 54.62°)", "PCA()")
    show("Angles to LA", columns, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(PRINTED))
    parser.add_argument("--samples", type=int)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(machine())
    cases = track(options.cases, "rows", console=Console(stderr=True), transient=True)
    rows = [measure(name, options.samples) for name in cases]
    show_rows("Black-Scholes", [row for row in rows if not row["case"].startswith("cir")])
    show_rows("CIR", [row for row in rows if row["case"].startswith("cir")])
    show_angles()
