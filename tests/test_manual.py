"""The examples, and the code in the README and the manual, run as they are written.

A comment on a line that prints says what it prints, and is checked: each figure with a decimal
point, and a shape or a method's name with which the comment begins.
"""

import ast
import io
import re
import runpy
from contextlib import redirect_stdout
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

NUMBER = r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?"
FIGURE = re.compile(r"-?\d+\.(\d+)(?:e([-+]?\d+))?")
VERBATIM = re.compile(r"\([\d, ]+\)|[A-Z]\w*(?:\(\S*\))?(?=$|[,:])")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def misstatements(block, names):
    """Run the block, and return what its comments state and it does not print."""
    lines, found = block.splitlines(), []
    for statement in ast.parse(block).body:
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(ast.Module([statement], []), names.get("__name__", ""), "exec"), names)
        for line in lines[statement.lineno - 1 : statement.end_lineno]:
            if text := printed.getvalue():
                found += [(stated, text) for stated in not_shown(line.partition("  # ")[2], text)]
    return found


def not_shown(comment, text):
    if (verbatim := VERBATIM.match(comment)) and verbatim[0] not in text:
        yield verbatim[0]
    shown = re.findall(rf"({NUMBER})(?: ± ({NUMBER}))?", text)
    for figure in FIGURE.finditer(comment):
        rounding = 0.5 * 10.0 ** (int(figure[2] or 0) - len(figure[1]))
        if not any(
            abs(float(value) - float(figure[0])) <= rounding + 4 * float(stderr or 0)
            for value, stderr in shown
        ):
            yield figure[0]


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_runs(script, empty_folder, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or any(Path().iterdir())


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda p: p.name)
def test_a_page_prints_what_it_says(page, empty_folder):
    names = {"__name__": page.stem}
    assert [each for block in blocks(page) for each in misstatements(block, names)] == []
    assert "sd" in names


@pytest.mark.parametrize(
    ("printed", "comment", "wrong"),
    [
        ("4.022443 ± 0.000002", "4.02244, to five decimals", []),
        ("4.022443 ± 0.000002", "4.02247, to five decimals", ["4.02247"]),
        ("4.03 ± 0.01", "about 4.0224", []),
        ("[0.31 0.58]", "two deltas: 0.3 and -0.58", ["-0.58"]),
        ("1.3e-05", "1.2e-5", ["1.2e-5"]),
        ("(5, 12)", "(5, 13)", ["(5, 13)"]),
        ("1 Sobol(PCA)", "Sobol(GHS)", ["Sobol(GHS)"]),
    ],
)
def test_a_misstatement_is_found(printed, comment, wrong):
    found = misstatements(f"print(\n{printed!r}\n)  # {comment}", {})
    assert [stated for stated, _ in found] == wrong


def test_the_api_reference_is_current():
    tool = runpy.run_path(str(ROOT / "tools" / "api_reference.py"))
    assert tool["PAGE"].read_text(encoding="utf-8") == tool["page"](), "run tools/api_reference.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [each for each in targets if not (page.parent / each).exists()] == []
