"""Check the lower bounds in `pyproject.toml`: `python tools/try_oldest.py`, from Python 3.11.

It installs the oldest allowed release of every dependency in a fresh environment, and runs some
tests that use each of them. It then runs them again under the newest JAX, which drops names that
older releases of Equinox and Optax import. Any arguments go to pytest, in place of those tests.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
TESTS = [
    "tests/test_host_program.py",  # threadpoolctl, Rich
    "tests/test_manual.py::test_a_page_prints_what_it_says[README.md]",  # JAX, Equinox, SciPy
    "tests/calibration/test_calibrate.py::test_it_recovers_the_parameters",  # Optax
    "tests/driver/test_meshes.py",
    "tests/driver/test_joining.py",
    "tests/book/test_book_cache.py",  # platformdirs
    "tests/book/test_book_workbooks.py",  # openpyxl
    "tests/core/test_times_and_numbers.py",  # NumPy
    "tests/plots/test_plots.py",  # Matplotlib
]


def oldest() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["plot"]
    if unbounded := [each for each in wanted if ">=" not in each]:
        sys.exit(f"no lower bound on {', '.join(unbounded)}")
    return [each.replace(">=", "==") for each in wanted]


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "Scripts" if os.name == "nt" else "bin", "python")
        for packages in [".[test]", *oldest()], ["--upgrade", "jax", "jaxlib"]:
            for command in (
                ["pip", "install", "--quiet", *packages],
                ["pip", "freeze"],
                ["pytest", "-q", *(sys.argv[1:] or TESTS)],
            ):
                if status := subprocess.call([python, "-m", *command], cwd=ROOT):
                    return status
    return 0


if __name__ == "__main__":
    sys.exit(main())
