"""Each plot shows the numbers that it is given."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import norm

import jaxsdmc as sd
from jaxsdmc import plots
from tests.judging import ASIAN, MODEL, TIMES


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def curves(ax):
    ax.figure.canvas.draw()
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_importing_the_library_does_not_import_matplotlib():
    code = "import sys, jaxsdmc.cli; jaxsdmc.plots.greeks; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"jaxsdmc\[plot\]"):
        plots.directions(np.eye(3))


def test_convergence(key):
    runs = [sd.compare(MODEL, ASIAN, key, {"plain": sd.Plain()}, samples=n) for n in (4096, 1024)]
    samples, errors = curves(plots.convergence(runs, work="samples"))["plain"]
    assert list(samples) == [1024, 4096]
    assert list(errors) == [run["plain"].estimate.stderr for run in runs[::-1]]


def test_directions(key):
    plan = sd.plan(MODEL, ASIAN, key, method=sd.Sobol(np.arange(12.0)))
    shown = curves(plots.directions({"ramp": plan, "axis": np.eye(2, 24)}, TIMES))
    np.testing.assert_allclose(shown["ramp"], [TIMES, plan.directions[0]])
    assert list(shown["axis 1"][1]) == [1] + [0] * 11


def test_strata_of_unequal_width(key):
    plan = sd.plan(MODEL, ASIAN, key, method=sd.Stratified(np.ones(12), cuts=[0.5, 0.9]))
    bars = plots.strata(plan).patches
    np.testing.assert_allclose([bar.get_x() for bar in bars], [0, 0.5, 0.9], atol=1e-12)
    np.testing.assert_allclose([b.get_width() * b.get_height() for b in bars], plan.allocation)


def test_strata_along_two_directions(key):
    plan = sd.plan(MODEL, ASIAN, key, method=sd.Stratified(np.eye(2, 12), strata=(4, 3)))
    np.testing.assert_allclose(plots.strata(plan).collections[0].get_array(), np.ones((3, 4)))


def test_ranks_and_their_strata(key):
    database = sd.Database.build(MODEL, ASIAN, key, size=4096)
    shown = curves(plots.ranks(database, {"deep": (MODEL, sd.Asian(0.0, TIMES))}, points=50))
    assert (np.diff(shown["deep"]) > 0).all()
    assert shown["nominal"][1][0] == 0 < shown["nominal"][1][-1]
    bars = plots.strata(sd.plan(MODEL, ASIAN, key, method=sd.SDMC(database, strata=8))).patches
    assert sum(bar.get_width() * bar.get_height() for bar in bars) == pytest.approx(1)


def test_greeks(key):
    spots = np.array([40.0, 50.0, 60.0])
    (ax,) = plots.greeks(MODEL, sd.European(50, 1), key, spots, which=["delta"], samples=1024)
    delta = norm.cdf((np.log(spots / 50) + 0.05) / 0.3 + 0.15)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), delta)
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(band[:, 1], np.interp(band[:, 0], spots, delta))


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda key: plots.convergence([]), "comparisons must be"),
        (lambda key: plots.directions(sd.Plain()), "found must be a plan"),
        (lambda key: plots.directions(np.eye(5), TIMES), "times has 12"),
        (lambda key: plots.strata(sd.plan(MODEL, ASIAN, key, method=sd.Plain())), "Stratified"),
        (lambda key: plots.greeks(MODEL, ASIAN, key, [50], which=["vanna"]), "which must"),
        (lambda key: plots.greeks(sd.HullWhite(0.03, 0.1, 0.01), ASIAN, key, [1]), "a spot"),
    ],
)
def test_bad_input(draw, cause, key):
    with pytest.raises(ValueError, match=cause):
        draw(key)
