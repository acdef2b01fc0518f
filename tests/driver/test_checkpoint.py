import json
import os
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdmc as sd
from jaxsdmc.driver import checkpoint, eager
from jaxsdmc.runtime.fingerprints import difference, fingerprint
from tests.judging import ASIAN, MODEL, TIMES

PLAIN = {"method": sd.Plain(), "samples": 2**17}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.ckpt"


@pytest.fixture
def saves(monkeypatch):
    """Saves come often. Each is noted, and the one numbered `fatal` ends the call."""

    class Saves(list):
        fatal = None

    seen, save = Saves(), checkpoint.Checkpoint.save

    def watching(self, state):
        self._due = 0.0
        save(self, state)
        seen.append(state.reached)
        if len(seen) == seen.fatal:
            raise KeyboardInterrupt

    monkeypatch.setattr(eager, "blocks_per_job", lambda *_: 2)
    monkeypatch.setattr(checkpoint.Checkpoint, "save", watching)
    return seen


CALLS = {
    "samples": lambda **more: sd.price(MODEL, ASIAN, **PLAIN, **more),
    "tolerance": lambda **more: sd.price(MODEL, ASIAN, method=sd.Plain(), tol=0.02, **more),
    "list": lambda **more: sd.price(MODEL, [ASIAN, sd.Asian(55.0, TIMES)], **PLAIN, **more),
    "greeks": lambda **more: sd.greeks(MODEL, ASIAN, which=["delta"], **PLAIN, **more).delta,
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_call_resumes_to_the_very_same_result(call, file, saves, key):
    whole = call(key=key)
    call(key=key, checkpoint=file.with_name("uninterrupted"))
    steps = list(saves)
    assert len(steps) > 2
    for fatal in 1, len(steps) // 2, len(steps) - 1, len(steps):
        file.unlink(missing_ok=True)
        saves.clear()
        saves.fatal = fatal
        with pytest.raises(KeyboardInterrupt):
            call(key=key, checkpoint=file)
        found = call(key=key, checkpoint=str(file))
        assert saves == steps  # nothing was done twice
        assert found.samples == whole.samples
        for name in "value", "stderr", "replicates":
            np.testing.assert_array_equal(getattr(found, name), getattr(whole, name))


def test_a_checkpoint_of_the_first_release_resumes(file, saves, key):
    shutil.copy(Path(__file__).with_name("version1.ckpt"), file)
    found = sd.price(MODEL, ASIAN, key, max_samples=2**26, checkpoint=file, **PLAIN)
    assert saves == [6144, 8192]
    whole = sd.price(MODEL, ASIAN, key, **PLAIN)
    np.testing.assert_allclose(found.replicates, whole.replicates, rtol=1e-12)


def test_a_checkpoint_of_a_release_that_drew_other_samples_is_kept_and_done_again(file, key):
    """The first release left this put's jumps to chance."""
    model, put = sd.Merton(100, 0.03, 0.2, 0.1, -0.2, 0.1), sd.European(100, 1 / 365, "put")
    shutil.copy(stored := Path(__file__).with_name("version1_merton.ckpt"), file)
    with pytest.raises(ValueError, match="another problem: key"):
        sd.price(model, put, jax.random.key(1), samples=2**12, checkpoint=file)
    with pytest.warns(RuntimeWarning, match="drew other samples"):
        found = sd.price(model, put, key, samples=2**12, checkpoint=file)
    assert found.value == sd.price(model, put, key, samples=2**12).value
    assert [each.read_bytes() for each in file.parent.glob("run.ckpt.*")] == [stored.read_bytes()]
    with pytest.raises(ValueError, match="another problem: method"):
        sd.price(model, put, key, method=sd.Plain(), samples=2**12, checkpoint=file)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": sd.BlackScholes(50.0 + 1e-12, 0.05, 0.3)}, "model.spot is 50.000000000001"),
        ({"product": sd.Asian(50.0, TIMES, kind="put")}, "kind is 'put' here and 'call' there"),
        ({"product": sd.Asian(50.0, TIMES**2)}, "times"),
        ({"key": np.array([0, 1], np.uint32)}, "key"),
        ({"method": sd.Sobol()}, "method is Sobol"),
        ({"samples": 2**18}, "samples is 262144"),
    ],
)
def test_another_problem_is_refused(change, named, file, key):
    call = {"model": MODEL, "product": ASIAN, "key": key, "checkpoint": file, **PLAIN}
    sd.price(**call)
    before = file.read_bytes()
    with pytest.raises(ValueError, match=f"another problem: .*{named}"):
        sd.price(**call | change)
    assert file.read_bytes() == before


def test_a_function_that_differs_only_where_no_sample_goes_is_refused(file, key):
    def run(cap):
        return sd.expectation(lambda z: jnp.minimum(z[0], cap), 1, key, checkpoint=file, **PLAIN)

    assert run(20.0).value == run(20.0).value
    with pytest.raises(ValueError, match="another problem"):
        run(21.0)


def test_code_that_changed_under_the_same_name_is_refused(file, key):
    def plan(scale):
        class Scaled(sd.Plan):
            def sample(self, integrand, block):
                return scale * block.normals(1)[:, 0]

        return Scaled()

    sd.price(MODEL, ASIAN, key, method=plan(1), samples=1024, checkpoint=file)
    with pytest.raises(ValueError, match="the first block differs"):
        sd.price(MODEL, ASIAN, key, method=plan(2), samples=1024, checkpoint=file)


def test_tuning_may_differ_by_rounding_alone():
    def marks(rows):
        return json.loads(json.dumps(fingerprint("rows", rows, exact=False)))

    rows = np.random.default_rng(0).normal(size=(3, 20))
    assert difference(marks(rows), marks(rows * (1 + 1e-13))) is None
    for other in -rows, rows[::-1], rows * 1.0001:
        assert difference(marks(rows), marks(other)) == "rows differs"


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda text: b"id,price\na,1\n", "not a jaxsdmc checkpoint"),
        (lambda text: b"\xff\xfe\x00", "not a jaxsdmc checkpoint"),
        (lambda text: text[:-40], "damaged"),
        (lambda text: text.replace(b'"block": 1', b'"block": 2'), "damaged"),
        (lambda text: text.replace(b'"version": 1', b'"version": 2'), "later release"),
    ],
)
def test_a_file_that_is_not_sound_is_left_alone(spoil, complaint, file, key):
    sd.price(MODEL, ASIAN, key, checkpoint=file, **PLAIN)
    file.write_bytes(spoilt := spoil(file.read_bytes()))
    with pytest.raises(ValueError, match=complaint):
        sd.price(MODEL, ASIAN, key, checkpoint=file, **PLAIN)
    assert file.read_bytes() == spoilt


def test_a_checkpoint_that_cannot_work_is_refused_at_once(file, key):
    for bad, complaint in (file.parent, "not a file"), (file / "run", "cannot be"), (True, "name"):
        with pytest.raises(ValueError, match=f"checkpoint .*{complaint}"):
            sd.price(MODEL, ASIAN, key, checkpoint=bad, **PLAIN)
    with pytest.raises(ValueError, match="checkpoint needs concrete numbers"):
        jax.jit(lambda key: sd.price(MODEL, ASIAN, key, checkpoint=file, **PLAIN))(key)
    assert not file.exists()


def test_a_full_disk_loses_neither_the_run_nor_the_last_save(file, saves, key, monkeypatch):
    def fsync(_):
        if saves:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.warns(RuntimeWarning, match="No space left"):
        found = sd.price(MODEL, ASIAN, key, checkpoint=file, **PLAIN)
    assert found.value == sd.price(MODEL, ASIAN, key, **PLAIN).value
    assert list(file.parent.iterdir()) == [file]
    assert json.loads(file.read_text().splitlines()[1])["reached"] == saves[0]
