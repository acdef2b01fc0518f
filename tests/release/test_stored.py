"""Files that release 0.1.0 wrote still open whole. Only their documented format is relied on."""

import hashlib
import json
import os
import runpy
import shutil
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsdmc as sd
from tests.judging import assert_matches
from tests.release.stored.calls import ASIAN, ASIAN_PRICE, CALLS, MODEL

STORED = Path(__file__).with_name("stored")


def run_in(file):
    return json.loads(file.read_text().splitlines()[1])


@pytest.fixture
def saves(monkeypatch):
    """How many samples each replicate had, at each save of a checkpoint."""
    reached, replace = [], os.replace

    def watching(source, target, **options):
        replace(source, target, **options)
        if Path(target).suffix == ".ckpt" and len(Path(target).read_text().splitlines()) > 1:
            reached.append(run_in(Path(target))["reached"])

    monkeypatch.setattr(os, "replace", watching)
    return reached


def marked(source, target, mark):
    """Copy a checkpoint, with `mark` added to each replicate's sum of values."""
    header, run = map(json.loads, source.read_text().splitlines())
    for sums in run["sums"]:
        sums[0] += mark
    body = json.dumps(run).encode() + b"\n"
    header["sha256"] = hashlib.sha256(body).hexdigest()
    target.write_bytes(json.dumps(header).encode() + b"\n" + body)
    return target


@pytest.mark.filterwarnings("error::RuntimeWarning")  # such as that a run is done again
@pytest.mark.parametrize("name", CALLS)
def test_an_unfinished_checkpoint_resumes(name, saves, tmp_path):
    call, stored = CALLS[name], STORED / f"{name}.ckpt"
    done = run_in(stored)["reached"]

    found = call.run(checkpoint=shutil.copy(stored, tmp_path))
    assert_matches(found, call.truth, call.within, call.accuracy)
    points = found.samples // found.replicates.shape[-1]
    assert done < min(saves) <= max(saves) == points  # it drew the rest, and only that

    # The stored sums are in the result: a mark on them shows in it.
    moved = call.run(checkpoint=marked(stored, tmp_path / "marked.ckpt", points * call.within))
    np.testing.assert_allclose(moved.replicates - found.replicates, call.within, rtol=1e-4)

    saves.clear()
    call.run(checkpoint=tmp_path / "afresh.ckpt")
    assert min(saves) <= done  # from scratch, it draws what the stored file had spared


def test_a_checkpoint_of_other_time_steps_is_set_aside_and_not_refused(key, tmp_path):
    """Release 0.1.0 wrote the file by this call. It took 96 steps, and a first try now has 48."""
    model, option = sd.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.3, -0.7), sd.Asian(100, sd.grid(1, 12))
    call = partial(sd.price, model, option, method=sd.Sobol(), rtol=1e-2)
    stored = shutil.copy(STORED / "heston.ckpt", tmp_path)
    with pytest.raises(ValueError, match="another problem: key"):
        call(jax.random.key(1), checkpoint=stored)
    with pytest.warns(RuntimeWarning, match="drew other samples"):
        assert call(key, checkpoint=stored).value == call(key).value
    (kept,) = tmp_path.glob("heston.ckpt.*")
    assert kept.read_bytes() == (STORED / "heston.ckpt").read_bytes()


def test_a_database_prices(key):
    method = sd.SDMC(sd.Database.load(STORED / "asian.sdmc"))
    found = sd.price(MODEL, ASIAN, key, method=method, samples=1000)
    assert_matches(found, ASIAN_PRICE, within=0.25)
    assert found.sampling_stderr < 0.03  # plain sampling has 0.19


def test_a_database_keeps_its_proof_of_bounds():
    database = sd.Database.load(STORED / "asian.sdmc")
    low, high = database.bounds(MODEL, ASIAN, strata=256)
    assert low <= np.mean(database.nominal_values) <= high < low + 0.25


@pytest.mark.usefixtures("own_folder")
def test_a_book_with_every_word_and_column_is_read(monkeypatch, capsys):
    """Its last row is bad, so every row is checked and none is priced."""
    monkeypatch.setattr("sys.argv", ["jaxsdmc", "price", str(STORED / "book.csv")])
    with pytest.raises(SystemExit, match="1"):
        runpy.run_module("jaxsdmc", run_name="__main__")
    lines = capsys.readouterr().err.splitlines()
    faults = [line for line in lines if line.startswith("error") or "column" in line]
    assert ["oops" in line for line in faults] == [True], lines  # and no column is passed over
    assert "(18)" in lines[-1]  # good rows
