"""What the benchmarks share: fair timing, whole processes, and tables."""

import os
import platform
import statistics
import subprocess
import sys
import time
from pathlib import Path

from rich.console import Console
from rich.table import Table

ROOT = Path(__file__).parent.parent


def race(runners, rounds=5, warm=True):
    """Each runner's median seconds and its results. They take turns, so noise hits all alike.

    A runner takes the round's number, as a seed.
    """
    if warm:
        for run in runners.values():
            run(rounds)
    seconds, results = ({name: [] for name in runners} for _ in range(2))
    for seed in range(rounds):
        for name, run in runners.items():
            began = time.perf_counter()
            results[name].append(run(seed))
            seconds[name].append(time.perf_counter() - began)
    return {name: statistics.median(times) for name, times in seconds.items()}, results


def process(code):
    """Run Python code in a fresh process with no compilation cache. Return what it prints."""
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, cwd=ROOT, env=environment, text=True)


def peak_megabytes(code):
    """The peak resident memory of a fresh process that runs the code, on Linux."""
    report = "print(next(x for x in open('/proc/self/status') if 'VmHWM' in x).split()[1])"
    return int(process(f"{code}\n{report}").split()[-1]) / 1024


def check(name, value, stderr, truth, accuracy=0.0):
    """A time means nothing unless the price is right."""
    if not abs(value - truth) <= 4.5 * stderr + accuracy:
        raise SystemExit(f"{name} gave {value} ± {stderr}, but the price is {truth}")


def show(title, columns, rows):
    table = Table(*columns, title=title, title_justify="left")
    for row in rows:
        table.add_row(*(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row))
    Console(width=max(Console().width, 160), markup=False).print(table)


def machine():
    import jax

    return (
        f"{platform.machine()}, {os.cpu_count()} cores, {jax.devices()[0].device_kind}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def run_parts(*parts):
    """Run the parts that the command line names, or all of them, in 64 bits."""
    import jax

    jax.config.update("jax_enable_x64", True)
    print(machine())
    named = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or named:
        named[name]()
