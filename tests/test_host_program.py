"""Importing and calling the library leaves the program around it as it was.

The library is imported late, since the last test runs this file to watch that happen.
"""

import json
import logging
import os
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from tests.driver.processes import together


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set by a thread that then ends, so that no thread holds the limit."""

    def on_a_thread(call):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(call).result()

    limits = on_a_thread(lambda: threadpool_limits(2, "blas"))
    if not blas_threads():
        pytest.skip("this BLAS has no limit to set")
    yield
    on_a_thread(limits.restore_original_limits)


@contextmanager
def hosts_own_limit(threads):
    with threadpool_limits(threads, "blas"):
        yield


@pytest.mark.parametrize("leaving", [(0, 1), (1, 0)], ids=str)
@pytest.mark.parametrize("hosts", [None, 1, 3])
def test_overlapping_threads_leave_blas_as_it_was(hosts, leaving, two_blas_threads):
    """The first of them is another call, or the host program under a limit of its own."""
    from jaxsdmc.runtime.blas import one_blas_thread

    limits = one_blas_thread() if hosts is None else hosts_own_limit(hosts), one_blas_thread()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        threads, stacks = (first, second), (ExitStack(), ExitStack())
        for thread, stack, limit in zip(threads, stacks, limits, strict=True):
            thread.submit(stack.enter_context, limit).result()
        for i in leaving:
            threads[i].submit(stacks[i].close).result()
        assert blas_threads() == {2}
        second.submit(one_blas_thread()(lambda: None)).result()
        with threadpool_limits(1, "blas"):  # and no thread has kept hold of the limit
            assert blas_threads() == {1}


def test_a_progress_bar_leaves_the_streams_alone(monkeypatch, capsys):
    from jaxsdmc import cli
    from jaxsdmc.driver.progress import Progress

    def printing():
        print("a result")
        yield sys.stdout, sys.stderr

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    streams = [(sys.stdout, sys.stderr)]
    with Progress(True) as bar:
        bar.update(1, 2, "")
        assert list(printing()) == streams
    assert cli._until_interrupted(printing(), 1) == streams
    out, err = capsys.readouterr()
    assert out == "a result\n" * 2
    assert "1 of 2 samples" in err
    assert "Pricing" in err


def settings():
    found = {
        "jax": jax.config.values,
        "environment": dict(os.environ),
        "warnings": (warnings.filters, warnings.showwarning),
        "signals": list(map(signal.getsignal, signal.valid_signals())),
        "logging": (logging.root.level, logging.root.handlers),
        "numpy": (np.geterr(), np.get_printoptions(), np.random.get_bit_generator().state),
        "blas": blas_threads(),
        "python": (sys.stdout, sys.stderr, sys.excepthook, sys.getrecursionlimit(), os.getcwd()),
    }
    return {name: repr(value) for name, value in found.items()}


def test_importing_and_pricing_from_several_threads_change_no_setting():
    (ended,) = together(["tests.test_host_program"])
    assert ended.findings == {"changed": []}


if __name__ == "__main__":
    import equinox  # noqa: F401 (what the dependencies do on import is their own affair)
    import scipy.stats  # noqa: F401

    before = settings()
    import jaxsdmc as sd

    jax.config.update("jax_num_cpu_devices", 2)  # JAX refuses this once a back end has started
    jax.config.update("jax_num_cpu_devices", -1)
    problem = sd.BlackScholes(50, 0.05, 0.3), sd.European(50, 1), jax.random.key(0)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: sd.price(*problem, samples=256, progress=True), range(16)))
    list(sd.price_many([problem] * 16, rtol=1e-2))
    print(
        json.dumps({"changed": [name for name, now in settings().items() if now != before[name]]})
    )
