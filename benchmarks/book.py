"""A mixed Black-Scholes book as a whole cold process, against QuantLib at the same error.

    python -m benchmarks.book [TRADES] [--tenfold] [--greeks]

QuantLib runs on a sample of the rows, and its time is scaled by its own error estimate to the
target and to the whole book. Its Monte Carlo engines price no European digital, so those rows cost
it nothing here. With `--greeks`, the book's Greeks are timed against its prices instead.
"""

import argparse
import csv
import json
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import check, machine, peak_megabytes, show
from benchmarks.peers import quantlib_book

TOL, RTOL = 1e-4, 1e-3
PRODUCTS = ("asian", "barrier", "digital", "european")
SAMPLED = 40  # rows of each product that QuantLib prices
PAIRS = 10_000  # antithetic pairs on each of them


def book(trades):
    rng = np.random.default_rng(0)
    for number in range(trades):
        spot, product = round(rng.uniform(20, 200), 2), PRODUCTS[number % len(PRODUCTS)]
        row = {
            "id": f"t{number}",
            "product": product,
            "kind": str(rng.choice(["call", "put"])),
            "spot": spot,
            "strike": round(spot * rng.uniform(0.85, 1.15), 2),
            "maturity": round(rng.uniform(0.25, 3), 4),
            "rate": round(rng.uniform(0, 0.06), 4),
            "dividend": round(rng.uniform(0, 0.03), 4),
            "vol": round(rng.uniform(0.1, 0.5), 4),
        }
        if product == "asian":
            row["fixings"] = int(rng.integers(4, 65))
        if product == "barrier":
            row["monitoring"] = int(rng.integers(4, 65))
            row["knock"] = str(rng.choice(["out", "in"]))
            side, ratio = ("upper", (1.2, 1.6)) if rng.random() < 0.5 else ("lower", (0.6, 0.84))
            row[side] = round(spot * rng.uniform(*ratio), 2)
        yield row


def mixed_book(trades):
    """A tenth each of Bermudans, Heston options and continuous barriers, and the rest as `book`."""
    rng = np.random.default_rng(1)
    for number, row in enumerate(book(trades)):
        terms = ("id", "kind", "spot", "strike", "maturity", "rate", "dividend", "vol")
        plain = {name: row[name] for name in terms} | {"product": "european"}
        if number % 10 == 3:
            yield plain | {"kind": "put", "exercise": int(rng.choice([4, 12]))}
        elif number % 10 == 6:
            variance = round(plain.pop("vol") ** 2, 4)
            heston = {"v0": variance, "theta": variance, "kappa": round(rng.uniform(1, 3), 2)}
            yield plain | heston | {"model": "heston", "vol_of_vol": 0.4, "rho": -0.6}
        elif number % 10 == 9:
            side, ratio = ("upper", 1.4) if rng.random() < 0.5 else ("lower", 0.7)
            barrier = {side: round(ratio * row["spot"], 2), "knock": str(rng.choice(["out", "in"]))}
            yield plain | barrier | {"monitoring": "continuous"}
        else:
            yield row


def write_book(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list({column: None for row in rows for column in row}))
        writer.writeheader()
        writer.writerows(rows)


def command(rows, *options):
    """The seconds, peak megabytes and quotes of `jaxsdmc price`, with nothing compiled before."""
    with tempfile.TemporaryDirectory() as folder:
        source, results = Path(folder, "book.csv"), Path(folder, "prices.json")
        write_book(source, rows)
        arguments = ["price", str(source), f"--tol={TOL}", f"--rtol={RTOL}", f"--out={results}"]
        arguments += options
        began = time.perf_counter()
        megabytes = peak_megabytes(f"from jaxsdmc.cli import main\nassert main({arguments}) == 0")
        seconds = time.perf_counter() - began
        quotes = json.loads(results.read_text())
    for quote in quotes:
        if not (quote["converged"] and quote["stderr"] <= target(quote["price"])):
            raise SystemExit(f"the target was missed: {quote}")
    return seconds, megabytes, quotes


def target(price):
    return max(TOL, RTOL * abs(price))


def quantlib_seconds(row, quote):
    """QuantLib's time to the target on one row, whose price also checks ours."""
    began = time.perf_counter()
    value, stderr = quantlib_book.price(row, PAIRS, seed=int(row["id"][1:]) + 1)
    seconds = time.perf_counter() - began
    # On a rare payoff so few paths know little of their own error.
    rare = 2e-5 * row["spot"]
    check(row["id"], quote["price"], np.hypot(stderr, quote["stderr"]), value, accuracy=rare)
    return seconds * (stderr / target(quote["price"])) ** 2


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trades", type=int, nargs="?", default=1000)
    parser.add_argument("--tenfold", action="store_true", help="also price ten times as many")
    parser.add_argument("--greeks", action="store_true", help="time the Greeks against the prices")
    options = parser.parse_args()

    rows = list(book(options.trades))
    seconds, megabytes, quotes = command(rows)
    if options.greeks:
        longer, larger, _ = command(rows, "--greeks")
        table = [("prices", seconds, round(megabytes), 1.0)]
        table.append(("with Greeks", longer, round(larger), longer / seconds))
        show(f"{len(rows):,} trades, cold: {machine()}", ["", "seconds", "MB", "ratio"], table)
        return
    peer = []
    for product in ("asian", "barrier", "european"):
        pairs = [pair for pair in zip(rows, quotes, strict=True) if pair[0]["product"] == product]
        times = [quantlib_seconds(*pair) for pair in pairs[:SAMPLED]]
        peer.append((product, len(pairs), np.mean(times) * len(pairs), np.median(times)))
    show("QuantLib, one core", ["product", "rows", "seconds", "median seconds a row"], peer)

    whole = sum(entry[2] for entry in peer)
    table = [(f"{len(rows):,}", seconds, round(megabytes), f"{whole / seconds:,.0f}× QuantLib")]
    if options.tenfold:
        longer, larger, _ = command(list(book(10 * len(rows))))
        ratios = f"{longer / seconds:.1f}× the time, {larger / megabytes:.2f}× the memory"
        table.append((f"{10 * len(rows):,}", longer, round(larger), ratios))
    show(f"jaxsdmc price, cold: {machine()}", ["trades", "seconds", "MB", ""], table)


if __name__ == "__main__":
    main()
