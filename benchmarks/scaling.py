"""Two processes against one, each pinned to a core, and what their messages cost. Linux only.

python -m benchmarks.scaling [--samples N] [--rounds N]
"""

import argparse
import json
import os
import statistics
import sys
import time

from benchmarks.harness import check, machine, race, show
from tests.driver.processes import loopback, together
from tests.references import case


def work(address, count, rank, samples, rounds):
    """One process of a job. Alone, the first times itself while the other sleeps in an exchange."""
    import jax

    import jaxsdmc as sd
    from jaxsdmc.runtime.hosts import Hosts

    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address,
        count,
        rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    model, option, truth, accuracy, _ = case("asian_k50")
    hosts = Hosts()

    def price(seed, devices=None, samples=samples):
        key = jax.random.key(seed)
        found = sd.price(model, option, key, method=sd.Plain(), samples=samples, devices=devices)
        check("Plain", float(found.value), float(found.stderr), truth, accuracy)
        return float(found.value)

    def alone(seed, samples=samples):
        value = price(seed, jax.local_devices(), samples) if rank == 0 else None
        return hosts.each(value)[0]

    def apart(seed):
        """Half each, with no message till the end: the most that this machine's two cores give."""
        return hosts.each(price(seed, jax.local_devices(), samples // 2))

    short = 2**14
    runners = {
        "one": alone,
        "two": price,
        "apart": apart,
        "one, short": lambda seed: alone(seed, short),
        "two, short": lambda seed: price(seed, samples=short),
    }
    alone(0, short), price(0, samples=short)
    seconds, values = race(runners, rounds, warm=False)
    assert values["one"] == values["two"]

    sizes, gather = [], Hosts.gather
    Hosts.gather = lambda self, message: sizes.append(len(message)) or gather(self, message)
    began = time.thread_time()
    price(0)
    bookkeeping = time.thread_time() - began
    Hosts.gather = gather
    exchanges = {}
    for size in statistics.mode(sizes), 2**14, 2**20:
        taken = []
        for _ in range(30):
            began = time.perf_counter()
            hosts.gather(bytes(size - 8))
            taken.append(time.perf_counter() - began)
        exchanges[size] = statistics.median(taken)
    found = {"seconds": seconds, "sizes": sizes, "exchanges": exchanges}
    print(json.dumps(found | {"bookkeeping": bookkeeping}))


def main(samples, rounds):
    cores = sorted(os.sched_getaffinity(0))[:2]
    if len(cores) < 2:
        raise SystemExit("this needs two cores")
    command = ["benchmarks.scaling", "--samples", samples, "--rounds", rounds, "--join", loopback()]
    first, _ = together(*([*command, rank, core] for rank, core in enumerate(cores)))
    found = first.findings
    seconds, sizes = found["seconds"], found["sizes"]
    show(
        f"Plain sampling of asian_k50, median of {rounds} ({machine()})",
        ["samples", "one process, s", "two processes, s", "speed-up"],
        [
            [f"{count:,}", one := seconds[f"one{tag}"], two := seconds[f"two{tag}"], one / two]
            for count, tag in [(samples, ""), (2**14, ", short")]
        ],
    )
    print(f"Two that each do half alone: {seconds['one'] / seconds['apart']:.3g} times as fast.")
    show(
        "What the first process sends in the long run",
        ["bytes", "messages"],
        [[size, sizes.count(size)] for size in dict.fromkeys(sizes)],
    )
    print(f"Its main thread, which adds up all results, took {found['bookkeeping']:.3f} CPU-s.")
    show(
        "One exchange over loopback",
        ["bytes from each process", "ms"],
        [[size, 1e3 * taken] for size, taken in found["exchanges"].items()],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2**23)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--join", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.join:
        address, rank, core = options.join
        if os.sched_getaffinity(0) != {int(core)}:
            # Threads that imports have started keep their cores, so start again on this one.
            os.sched_setaffinity(0, {int(core)})
            os.execv(sys.executable, sys.orig_argv)
        work(address, 2, int(rank), options.samples, options.rounds)
    else:
        main(options.samples, options.rounds)
