"""Programs written against release 0.1.0 still run. If one fails, mend the library, and not it."""

import runpy
from pathlib import Path

import pytest

PROGRAMS = sorted(Path(__file__).with_name("programs").glob("*.py"))


@pytest.mark.usefixtures("own_folder")
@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: path.stem)
def test_a_program_of_the_release_passes_its_own_assertions(program):
    runpy.run_path(str(program), run_name="__main__")
