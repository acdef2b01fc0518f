import json

import jax
import numpy as np
import pytest

import jaxsdmc as sd
from tests.judging import ASIAN, MODEL, TIMES

LA = sd.LinearApproximation()
METHODS = {"plain": sd.Plain(), "<LA>": sd.Stratified(LA, 100)}


def test_each_row_is_what_price_gives(key):
    comparison = sd.compare(MODEL, ASIAN, key, METHODS, samples=2**16)
    plain, stratified = json.loads(json.dumps(comparison.records()))
    alone = sd.price(MODEL, ASIAN, key, method=METHODS["<LA>"], samples=2**16)
    assert stratified["value"] == float(alone.value)
    assert stratified["variance"] == pytest.approx(float(alone.stderr) ** 2 * alone.samples)
    assert plain["variance_factor"] == plain["efficiency"] == 1
    assert stratified["variance_factor"] == plain["variance"] / stratified["variance"] > 50
    plain_work, work = (
        each["stderr"] ** 2 * (each["sampling_seconds"] + each["planning_seconds"])
        for each in (plain, stratified)
    )
    assert stratified["efficiency"] == pytest.approx(plain_work / work)
    assert str(alone) in str(comparison).splitlines()[-1]
    assert "<th>&lt;LA&gt;</th>" in comparison._repr_html_()


def test_only_a_first_call_is_charged_for_compiling(key):
    cube = sd.Integrand(lambda z: z[0] ** 3 + 0.12345, 1)
    first, second = (sd.compare(cube, key, [sd.Plain()], samples=100)["Plain"] for _ in range(2))
    assert first.compiling_seconds > 0
    assert second.compiling_seconds == 0


def test_plain_sampling_is_the_baseline_even_when_left_out(key):
    comparison = sd.compare(MODEL, ASIAN, key, [METHODS["<LA>"]] * 2, samples=2**14)
    assert [trial.variance_factor > 50 for trial in comparison.values()] == [True, True]


def test_a_method_that_saw_nothing_says_so(key):
    comparison = sd.compare(MODEL, sd.Asian(500, TIMES), key, METHODS, samples=1000)
    assert np.isnan(comparison["<LA>"].variance_factor)
    assert "plain did not converge: no sample paid" in str(comparison)


def test_angles_take_finders_arrays_and_plans(key):
    plan = sd.plan(MODEL, ASIAN, key, method=METHODS["<LA>"])
    given = {"LA": LA, "plan": plan, "axes": -np.eye(12)[:2]}
    angles = sd.angles(MODEL, ASIAN, key, given)
    assert angles["LA", "plan"] == 0
    assert angles["axes[0]", "axes[1]"] == pytest.approx(90)
    assert angles["LA", "axes[0]"] == pytest.approx(np.degrees(np.arccos(plan.directions[0, 0])))
    assert "90.00°" in str(angles)

    methods = {**METHODS, "first": sd.Stratified(np.eye(12)[0], 100)}
    compared = sd.compare(MODEL, ASIAN, key, methods, samples=1000).angles()
    assert compared.names == ("<LA>", "first")
    assert compared[0, 1] == pytest.approx(angles["LA", "axes[0]"])


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("methods must be a dict", lambda key: sd.compare(MODEL, ASIAN, key, {}, samples=100)),
        (r"methods\['a'\]", lambda key: sd.compare(MODEL, ASIAN, key, {"a": LA}, samples=100)),
        ("one number", lambda key: sd.compare(sd.Integrand(abs, 2), key, METHODS, samples=400)),
        ("outside jit", jax.jit(lambda key: sd.compare(MODEL, ASIAN, key, METHODS, samples=400))),
        ("directions must hold", lambda key: sd.angles(MODEL, ASIAN, key, [])),
    ],
)
def test_mistakes_are_named(message, call, key):
    with pytest.raises(ValueError, match=message):
        call(key)
