"""This tree against another commit, in one run: the main job, `Plain` and the 1,000-trade book.

    python -m benchmarks.against COMMIT [--rounds N] [JOB ...]

Cold is a whole process with no compiled code kept. Warm is a later call in one process, and for the
book a whole process that finds the command's cache filled. The job `greeks`, which runs only if it
is named, is `--greeks` on 40 mixed trades: give it `--rounds 1`, since a round takes minutes.
"""

import argparse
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
from benchmarks.harness import ROOT, machine, show

CALLS = {"main": "tol=1e-5", "plain": "method=sd.Plain(), samples=2**19"}
SCRIPT = """
import statistics, sys, time, jax, jaxsdmc as sd
jax.config.update("jax_enable_x64", True)
model, asian = sd.BlackScholes(50.0, 0.05, 0.3), sd.Asian(50.0, sd.grid(1.0, 64))
seconds = []
for seed in range(int(sys.argv[1])):
    began = time.perf_counter()
    estimate = sd.price(model, asian, jax.random.key(seed), {})
    seconds.append(time.perf_counter() - began)
    assert abs(float(estimate.value) - 4.0224431169) < 6 * float(estimate.stderr)
print(statistics.median(seconds))
"""


def timed(tree, arguments, **environment):
    """A process's seconds and output. It starts in the tree, and so imports that tree's package."""
    usual = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    began = time.perf_counter()
    command, environment = [sys.executable, *arguments], usual | environment
    done = subprocess.run(command, cwd=tree, env=environment, capture_output=True, check=True)
    return time.perf_counter() - began, done.stdout


def cold_and_warm(job, tree, folder):
    if job in CALLS:
        script = ["-c", SCRIPT.format(CALLS[job])]
        return timed(tree, [*script, "1"])[0], float(timed(tree, [*script, "41"])[1])
    shutil.rmtree(cache := folder / "cache", ignore_errors=True)
    options = [str(folder / f"{job}.csv"), f"--tol={TOL}", f"--rtol={RTOL}"]
    options += ["--greeks"] * (job == "greeks")
    command = ["-m", "jaxsdmc", "price", *options, f"--out={folder / 'prices.json'}"]
    return [timed(tree, command, JAX_COMPILATION_CACHE_DIR=str(cache))[0] for _ in range(2)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("jobs", nargs="*", default=[*CALLS, "book"])
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_intermixed_args()

    seconds = defaultdict(lambda: ([], []))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", options.commit, "jaxsdmc"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        write_book(folder / "book.csv", list(book(1000)))
        write_book(folder / "greeks.csv", list(mixed_book(40)))
        for tree in ROOT, folder:  # so that neither is timed while Python writes its bytecode
            timed(tree, ["-m", "compileall", "jaxsdmc"])
        for job in options.jobs * options.rounds:
            for side, tree in enumerate((ROOT, folder)):
                cold, warm = cold_and_warm(job, tree, folder)
                seconds[job, "cold"][side].append(cold), seconds[job, "warm"][side].append(warm)
    medians = {names: list(map(statistics.median, both)) for names, both in seconds.items()}
    rows = [(*names, here, there, here / there) for names, (here, there) in medians.items()]
    show(f"Median seconds: {machine()}", ["job", "", "here", options.commit, "ratio"], rows)


if __name__ == "__main__":
    main()
