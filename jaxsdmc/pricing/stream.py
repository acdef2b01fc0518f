"""A stream of unrelated problems: started a little ahead on threads, and finished in turn."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import starmap, zip_longest
from typing import Protocol, TypeVar

import jax
from jaxtyping import PRNGKeyArray

from jaxsdmc.core.checks import require_concrete
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.sharing import from_host
from jaxsdmc.runtime.dispatch import batches
from jaxsdmc.runtime.hosts import Devices, Hosts

T = TypeVar("T")

Problem = tuple[Model, Product, PRNGKeyArray]
Runs = dict[int, Callable[[], T | None]]
"""Short runs, by the problem's number. One that does not settle its problem gives `None`."""

_AHEAD = 128  # problems that each host sorts into batches at a time
_THREADS = 4  # Python runs on one at a time, so more of them would only wait


class Verb(Protocol[T]):
    """What is worked out for each problem, as estimates in lists and dictionaries."""

    refusal: str  # of a traced problem

    def short_runs(self, problems: dict[int, Problem], execution: Execution) -> list[Runs[T]]:
        """For those problems that have one, grouped by the code that they share."""

    def in_full(self, problem: Problem, execution: Execution) -> T:
        """The run for a problem that no short one has settled. All hosts make it together."""


def in_turn(
    problems: Iterable[Problem], verb: Verb[T], devices: Devices
) -> Iterator[tuple[Problem, T]]:
    """Each problem with its result. Hosts take the short runs in turn, and all get every result."""
    hosts, x64 = Hosts(devices), jax.enable_x64.value
    alone = Execution(progress=False, devices=hosts.local[0])
    runs: Runs[T] = {}

    def finish(number: int, problem: Problem) -> tuple[Problem, T]:
        require_concrete(verb.refusal, problem)
        found = from_host(hosts, number % len(hosts), problem, runs.pop(number, lambda: None))
        return problem, verb.in_full(problem, Execution(False, devices)) if found is None else found

    def set_precision() -> None:  # each thread has its own settings
        jax.enable_x64(x64).__enter__()

    pool = ThreadPoolExecutor(max(_THREADS, os.cpu_count() or 1), "jaxsdmc", set_precision)
    waiting: list[tuple[int, Problem]] = []
    try:
        for window in batches(enumerate(problems), _AHEAD * len(hosts)):
            groups = verb.short_runs(dict(window[hosts.rank :: len(hosts)]), alone)
            runs |= {number: pool.submit(run).result for number, run in _interleaved(groups)}
            yield from starmap(finish, waiting)
            waiting = window
        yield from starmap(finish, waiting)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _interleaved(groups: list[Runs[T]]) -> Iterator[tuple[int, Callable[[], T | None]]]:
    """One of each group at a time, so that threads compile side by side, and wait for no other."""
    rounds = zip_longest(*(group.items() for group in groups))
    return (run for each in rounds for run in each if run)
