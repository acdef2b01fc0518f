"""Parallel dispatch of one compiled function over many jobs, on all cores, devices and hosts.

Hosts take the jobs in turns, and exchange their results. A host splits its own over devices with
`shard_map`, from several threads: XLA spreads only large operations over a CPU's cores, and a block
is small on purpose.
"""

import math
import os
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import cache
from itertools import chain, cycle, islice, tee
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree, UInt32

from jaxsdmc.runtime.compiling import Compiled, placement
from jaxsdmc.runtime.fingerprints import fingerprint
from jaxsdmc.runtime.hosts import Devices, Hosts
from jaxsdmc.runtime.meshes import top_level

T = TypeVar("T")

Job = UInt32[np.ndarray, "..."]
Leaves = list[np.ndarray]

_WAVE = 8  # jobs that each core or accelerator does between two exchanges
_AHEAD = 16  # calls that are queued for the threads
_SMALL = 2**17  # bytes, which copy in microseconds


class Dispatcher(Generic[T]):
    """`fn(*arguments, job)`, compiled for jobs like `example`, with `arguments` on the devices."""

    def __init__(
        self, fn: Compiled[T], arguments: tuple[PyTree, ...], example: Job, hosts: Hosts
    ) -> None:
        self._hosts, self._width = hosts, len(hosts.local)
        self._executable, arrays = fn.bind(*arguments, example, devices=hosts.local)
        self._shared, self._x64 = arrays[:-1], jax.enable_x64.value
        # One CPU device reads small arrays from the host faster than they can be placed on it.
        is_small = sum(_SMALL if isinstance(x, jax.Array) else x.nbytes for x in arrays) < _SMALL
        if not (is_small and self._width == 1 and hosts.local[0].platform == "cpu"):
            with top_level():
                self._shared = jax.device_put(self._shared, placement(hosts.local))
        outputs, self._structure = jax.tree.flatten(self._executable.out_info)
        lead = int(self._width > 1)
        self.shapes = [each.shape[lead:] for each in outputs]
        self._record = np.dtype([("", each.dtype, each.shape[lead:]) for each in outputs])
        if hosts.local[0].platform == "cpu":
            self._workers = _cores()
            self._threads = math.ceil(self._workers / self._width) + lead
        else:
            self._workers, self._threads = self._width, 2  # one call runs while the next is sent
        self._workers_by_host: list[int] = hosts.each(self._workers)
        self.workers = sum(self._workers_by_host)  # the cores or accelerators of all the hosts

    def here(self, job: Job) -> T:
        """One result, from this host alone."""
        return jax.tree.unflatten(self._structure, self._call([job])[0])

    def map(self, jobs: Iterable[Job]) -> Iterator[T]:
        """The results, in order, as NumPy arrays, on every host."""
        results = self._locally(jobs) if len(self._hosts) == 1 else self._together(jobs)
        with closing(results):
            for leaves in results:
                yield jax.tree.unflatten(self._structure, leaves)

    def _call(self, jobs: list[Job]) -> list[Leaves]:
        """Run one job on each local device. Spare devices repeat a job."""
        batch = np.stack(list(islice(cycle(jobs), self._width))) if self._width > 1 else jobs[0]
        with jax.enable_x64(self._x64):  # each thread has its own settings
            leaves = list(map(np.asarray, jax.tree.leaves(self._executable(*self._shared, batch))))
        if self._width == 1:
            return [leaves]
        return [[leaf[i] for leaf in leaves] for i in range(len(jobs))]

    def _locally(self, jobs: Iterable[Job]) -> Generator[Leaves, None, None]:
        # Enough calls are queued that the next wave runs while the last is exchanged.
        ahead = _AHEAD + self._threads * (_WAVE if len(self._hosts) > 1 else 1)
        pool = _pool(self._threads, os.getpid())
        pending: deque[tuple[Future[list[Leaves]], list[Job]]] = deque()

        def oldest() -> list[Leaves]:
            # Waking a thread takes as long as a short job, so do one here that none has begun.
            future, batch = pending.popleft()
            return self._call(batch) if future.cancel() else future.result()

        try:
            for batch in batches(jobs, self._width):
                pending.append((pool.submit(self._call, batch), batch))
                if len(pending) >= ahead:
                    yield from oldest()
            while pending:
                yield from oldest()
        finally:
            for future, _ in pending:
                future.cancel()

    def _together(self, jobs: Iterable[Job]) -> Generator[Leaves, None, None]:
        hosts = self._hosts
        owners = _turns(self._workers_by_host) * _WAVE
        assigned, counted = tee(zip(jobs, cycle(owners)))
        with closing(self._locally(job for job, owner in assigned if owner == hosts.rank)) as mine:
            for wave in batches((owner for _, owner in counted), len(owners)):
                done = [tuple(leaves) for leaves in islice(mine, wave.count(hosts.rank))]
                messages = hosts.gather(np.array(done, self._record).tobytes())
                records = [iter(np.frombuffer(each, self._record)) for each in messages]
                for owner in wave:
                    yield list(map(np.asarray, next(records[owner])))


def dispatch(
    fn: Compiled[T],
    arguments: tuple[PyTree, ...],
    jobs: UInt32[np.ndarray, "jobs ..."],
    devices: Devices = None,
) -> T:
    """`fn(*arguments, job)` for each row of `jobs`, stacked as NumPy arrays on every host."""
    hosts = Hosts(devices)
    hosts.agree(lambda: fingerprint("arguments", arguments, False) | fingerprint("jobs", jobs))
    results = Dispatcher(fn, arguments, jobs[0], hosts).map(jobs)
    first = next(results)
    stacked = jax.tree.map(lambda leaf: np.empty((len(jobs), *leaf.shape), leaf.dtype), first)
    for i, result in enumerate(chain([first], results)):
        for rows, row in zip(*map(jax.tree.leaves, (stacked, result)), strict=True):
            rows[i] = row
    return stacked


def _turns(workers: list[int]) -> list[int]:
    """Each host's rank once for each of its workers, interleaved so that short runs balance."""
    turns = [((i + 0.5) / count, rank) for rank, count in enumerate(workers) for i in range(count)]
    return [rank for _, rank in sorted(turns)]


def batches(items: Iterable[Any], size: int) -> Iterator[list[Any]]:
    items = iter(items)
    while batch := list(islice(items, size)):
        yield batch


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Kept between runs, since starting threads costs as much as a short run. One for each fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="jaxsdmc")
