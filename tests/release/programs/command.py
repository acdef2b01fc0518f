"""The command, on a book."""

import csv
import json
import runpy
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.stats import norm


def jaxsdmc(line):
    """The exit status of `python -m jaxsdmc`."""
    try:
        with patch.object(sys, "argv", ["jaxsdmc", *line.split()]):
            runpy.run_module("jaxsdmc", run_name="__main__")
    except SystemExit as end:
        return end.code
    return 0


Path("book.csv").write_text(
    "id;product;kind;strike;expiry;spot;rate;Vol (%);qty;desk\n"
    "a;european;C;50;1Y;50;5%;30;100;x\n"
    "b;digital;call;50;15/01/2028;50;0,05;30;(40);x\n"
    "c;european;call;50;1Y;50;5%;-30;1;x\n"
)
d = 0.05 / 0.3 - 0.3 / 2
digital = np.exp(-0.05) * norm.cdf(d)
truths = {"a": 50 * norm.cdf(d + 0.3) - 50 * digital, "b": digital}

price = "price book.csv --as-of 2027-01-15 --date-order dmy --ignore desk --seed 1 --tol 1e-4"
assert jaxsdmc("price") == 2
assert jaxsdmc(f"{price} --out none.csv") == 1
assert not Path("none.csv").exists()
assert jaxsdmc(f"{price} --skip-bad --out prices.csv") == 1
assert jaxsdmc(f"{price} --skip-bad --format json --out prices.txt") == 1

in_csv = list(csv.DictReader(Path("prices.csv").read_text().splitlines()))
for rows in in_csv, json.loads(Path("prices.txt").read_text()):
    assert [(row["id"], float(row["quantity"])) for row in rows] == [("a", 100), ("b", -40)]
    for row in rows:
        assert {"converged", "reason", "method", "samples"} <= set(row)
        assert abs(float(row["price"]) - truths[row["id"]]) <= 4 * float(row["stderr"]) <= 4e-4
