"""The command's compilation cache."""

import os
import sys
import warnings

import numpy as np
import pytest

from jaxsdmc import cli
from jaxsdmc.numerics.arrays import safe_sqrt
from jaxsdmc.runtime.compiling import compiled

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the folder is that of XDG")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where the command keeps its cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    return tmp_path / "jaxsdmc"


@pytest.fixture
def run(folder, monkeypatch, capsys):
    """Runs the command, with two small programs of one name for its work. Returns its messages."""

    def work(_):
        for size in (1, 2):
            compiled(safe_sqrt)(np.ones(size))
        return 0

    def run():
        with warnings.catch_warnings(record=True) as caught:
            assert cli.main(["price", "book.csv"]) == 0
        return capsys.readouterr().err + "".join(str(each.message) for each in caught)

    monkeypatch.setattr(cli, "_price", work)
    return run


@pytest.mark.parametrize("kept", [0, 100])
def test_a_truncated_entry_is_written_again(kept, folder, run):
    assert run() == ""
    damaged, whole = folder.iterdir()
    damaged.write_bytes(damaged.read_bytes()[:kept])
    written = whole.stat().st_mtime_ns
    assert run() == ""
    assert damaged.stat().st_size > kept
    assert whole.stat().st_mtime_ns == written


def test_other_warnings_still_show(run, monkeypatch):
    monkeypatch.setattr(cli, "_price", lambda _: warnings.warn("mind this", stacklevel=1) or 0)
    assert run() == "mind this"


def test_an_empty_name_turns_the_cache_off(folder, run, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    assert run() == ""
    assert not folder.exists()


@pytest.mark.parametrize(
    ("named", "mode", "used"),
    [
        (False, 0o755, True),
        (False, 0o775, False),
        (False, 0o1777, False),
        (True, 0o775, True),
        (True, 0o777, False),
    ],
)
def test_a_folder_that_others_can_write_to_is_not_used(named, mode, used, folder, run, monkeypatch):
    folder.mkdir()
    folder.chmod(mode)
    if named:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
    assert (f"other users can write to {folder}" in run()) != used
    assert any(folder.iterdir()) == used


def test_a_folder_that_others_can_replace_is_not_used(folder, run):
    folder.parent.chmod(0o777)
    assert f"and so replace {folder}" in run()
    assert not any(folder.iterdir())


def test_another_users_folder_is_not_used(folder, run, monkeypatch):
    folder.mkdir(0o700)
    if os.geteuid() == 0:
        os.chown(folder, 1234, -1)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert "belongs to another user" in run()
    assert not any(folder.iterdir())
