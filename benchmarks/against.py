"""This tree against another commit, in one run, each job as fresh processes.

    python -m benchmarks.against COMMIT [--rounds N] [JOB ...]

For a call, first is the first in a process, with no compiled code kept, and warm is a later one.
For a book, both are a whole process, and the warm one finds the command's cache filled. The jobs
`book` (1,000 trades) and `greeks` (`--greeks` on 40 mixed ones) run only if they are named.
"""

import argparse
import inspect
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from benchmarks.book import RTOL, TOL, book, mixed_book, write_book
from benchmarks.harness import ROOT, check, machine, show
from tests.products.notes import INITIAL, PhoenixLegs

NOTE = "THREE, PhoenixLegs(sd.Dates(QUARTERS))"
MONTHLY = "sd.Asian(100, sd.grid(1, 12))"
HESTON = "sd.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.3, -0.7)"
ASIAN = "sd.BlackScholes(50, 0.05, 0.3), sd.Asian(50, sd.grid(1, 64))"
# Each call, its price, and how well that is known.
CALLS = {
    "main": (f"sd.price({ASIAN}, key, tol=1e-5)", 4.0224431169, 1e-9),
    "plain": (f"sd.price({ASIAN}, key, method=sd.Plain(), samples=2**19)", 4.0224431169, 1e-9),
    "asian-greeks": (f"sd.greeks({ASIAN}, key).price", 4.0224431169, 1e-9),
    "heston": (f"sd.price({HESTON}, sd.European(100, 1), key, rtol=1e-3)", 9.1933, 1e-3),
    "heston-greeks": (
        f"sd.greeks({HESTON}, {MONTHLY}, key).price",
        5.553,
        2e-3,
    ),
    "phoenix": (
        f"sd.price({NOTE}, key, samples=2**10)",
        0.8687,
        2e-4,
    ),
}
BOOKS = {
    "mixed": lambda: mixed_book(100),
    "book": lambda: book(1000),
    "greeks": lambda: mixed_book(40),
}
SCRIPT = """
import json, time, jax, numpy as np, jaxsdmc as sd
jax.config.update("jax_enable_x64", True)
{definitions}
runs, keys = [], [jax.random.key(seed) for seed in range(12)]
for key in keys:
    began = time.perf_counter()
    estimate = {call}
    runs.append((time.perf_counter() - began, float(estimate.value), float(estimate.stderr)))
    if sum(run[0] for run in runs[1:]) > 3:
        break
print(json.dumps(runs))
"""
DEFINITIONS = f"""
sd.price, sd.greeks, sd.BlackScholes, sd.Heston, sd.Asian  # importing is no part of a call
QUARTERS, INITIAL = sd.grid(3, 12), np.array({INITIAL.tolist()})
THREE = sd.BlackScholes(INITIAL, 0.03, [0.25, 0.3, 0.35], dividend=0.02, correlation=0.55)
{inspect.getsource(PhoenixLegs)}
"""


def timed(tree, arguments, **environment):
    """A process's seconds and output. It starts in the tree, and so imports that tree's package."""
    usual = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    began = time.perf_counter()
    command, environment = [sys.executable, *arguments], usual | environment
    done = subprocess.run(command, cwd=tree, env=environment, capture_output=True, check=True)
    return time.perf_counter() - began, done.stdout


def first_and_warm(job, tree, folder):
    if job in CALLS:
        call, *truth = CALLS[job]
        script = SCRIPT.format(definitions=DEFINITIONS, call=call)
        runs = json.loads(timed(tree, ["-c", script])[1])
        for _, *estimate in runs:
            check(job, *estimate, *truth)
        return runs[0][0], statistics.median(run[0] for run in runs[1:])
    write_book(folder / f"{job}.csv", list(BOOKS[job]()))
    shutil.rmtree(cache := folder / "cache", ignore_errors=True)
    options = [str(folder / f"{job}.csv"), f"--tol={TOL}", f"--rtol={RTOL}"]
    options += ["--greeks"] * (job == "greeks")
    command = ["-m", "jaxsdmc", "price", *options, f"--out={folder / 'prices.json'}"]
    return [timed(tree, command, JAX_COMPILATION_CACHE_DIR=str(cache))[0] for _ in range(2)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("jobs", nargs="*", default=[*CALLS, "mixed"])
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_intermixed_args()

    seconds = defaultdict(lambda: ([], []))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", options.commit, "jaxsdmc"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        for tree in ROOT, folder:  # so that neither is timed while Python writes its bytecode
            timed(tree, ["-m", "compileall", "jaxsdmc"])
        for job in options.jobs * options.rounds:
            for side, tree in enumerate((ROOT, folder)):
                first, warm = first_and_warm(job, tree, folder)
                seconds[job, "first"][side].append(first), seconds[job, "warm"][side].append(warm)
    medians = {names: list(map(statistics.median, both)) for names, both in seconds.items()}
    rows = [(*names, here, there, there / here) for names, (here, there) in medians.items()]
    show(f"Median seconds: {machine()}", ["job", "", "here", options.commit, "gain"], rows)


if __name__ == "__main__":
    main()
