"""The command line, as one of several processes."""

import signal
import subprocess
import sys
from contextlib import ExitStack

import jax
import pytest

from jaxsdmc import cli
from jaxsdmc.book import cluster
from jaxsdmc.book.arguments import parser
from tests.driver.processes import PATIENCE_SECONDS, ROOT, environment, loopback, together

BOOK = """\
id,product,strike,maturity,fixings,spot,rate,vol
a,asian,45,1,4,50,0.05,0.3
b,asian,50,1,4,50,0.05,0.3
c,asian,50,1,4,50,0.05,-0.3
d,asian,55,1,4,50,0.05,0.3
"""


def test_two_processes_print_what_one_does_and_only_once(tmp_path, monkeypatch, capsys):
    book = tmp_path / "book.csv"
    book.write_text(BOOK)
    command = ["jaxsdmc", "price", book, "--tol", 1e-4, "--format", "csv", "--skip-bad"]
    job = [*command, "--coordinator", loopback(), "--processes", 2, "--process-id"]
    first, second = together([*job, 0], [*job, 1], JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    monkeypatch.setattr(cli, "_configure_jax", lambda: None)
    status = cli.main(list(map(str, command[1:])))
    alone = capsys.readouterr().out
    assert len(alone.splitlines()) == 4
    assert (first.out, second.out) == (alone, ""), first.err + second.err
    assert first.status == second.status == status


def test_only_the_first_process_checks_the_destination_and_its_refusal_ends_all(tmp_path):
    book, good, bad = tmp_path / "book.csv", tmp_path / "out.csv", tmp_path / "missing" / "out.csv"
    book.write_text(BOOK)

    def run(*outs):
        job = ["jaxsdmc", "price", book, "--coordinator", loopback(), "--processes", 2]
        commands = ([*job, "--process-id", i, "--out", out] for i, out in enumerate(outs))
        return together(*commands, JAX_COMPILATION_CACHE_DIR="")

    for process in run(bad, good):
        assert (process.status, process.out) == (cli.FAILED, "")
        assert f"the folder {bad.parent} does not exist" in process.err
    for process in run(good, bad):  # both go on to read the book
        assert "row 4" in process.err


def test_sigterm_ends_a_job(tmp_path):
    book = tmp_path / "book.csv"
    book.write_text(BOOK)
    command = [sys.executable, "-m", "jaxsdmc", "price", book, "--skip-bad", "--processes", "2"]
    command += ["--coordinator", loopback(), "--process-id"]
    settings = {"cwd": ROOT, "env": environment(JAX_COMPILATION_CACHE_DIR=""), "text": True}
    with ExitStack() as stack:
        first, second = job = [
            stack.enter_context(subprocess.Popen([*command, i], stderr=subprocess.PIPE, **settings))
            for i in "01"
        ]
        for process in job:
            stack.callback(process.kill)
        for process in job:  # the bad row is reported once they have joined
            assert any("row 4" in line for line in process.stderr)
        second.terminate()
        assert second.wait(PATIENCE_SECONDS) == -signal.SIGTERM
        assert any("lost contact" in line for line in first.stderr)
        first.terminate()
        assert first.wait(PATIENCE_SECONDS) == -signal.SIGTERM


@pytest.fixture
def joins(monkeypatch):
    """What `jax.distributed.initialize` is asked for. It is not called."""
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **k: calls.append((a, k)))
    return calls


def join(flags):
    cluster.join(parser().parse_args(["price", "book.csv", *flags.split()]))


def test_a_cluster_is_detected_only_when_asked(joins):
    join("")
    assert not joins
    join("--distributed")
    join("--coordinator localhost:7400 --processes 2 --process-id 1")
    (nothing, detecting), (given, local) = joins
    assert (nothing, detecting["cluster_detection_method"]) == ((None, None, None), None)
    assert (given, local["cluster_detection_method"]) == (("localhost:7400", 2, 1), "deactivate")
    assert local["coordinator_bind_address"] == "localhost:7400"


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--processes 2", "give all of"),
        ("--coordinator 127.0.0.1:7400 --processes 0 --process-id 0", "--processes must be"),
        ("--coordinator 127.0.0.1:7400 --processes 2 --process-id 2", "--process-id must be"),
    ],
)
def test_flags_that_name_no_job_are_refused(flags, complaint, joins, monkeypatch, capsys):
    monkeypatch.setattr(cli, "_configure_jax", lambda: None)
    assert cli.main(["price", "book.csv", *flags.split()]) == cli.FAILED
    assert complaint in capsys.readouterr().err
    assert not joins
