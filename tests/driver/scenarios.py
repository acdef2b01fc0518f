"""What the tests run in fresh processes, since JAX fixes its devices when it starts.

`python -m tests.driver.scenarios NAME ...` prints a line of JSON for each finding.
"""

import json
import os
import resource
import signal
import sys

import jax
import numpy as np

import jaxsdmc as sd
from jaxsdmc.driver import eager
from jaxsdmc.driver.checkpoint import Checkpoint
from jaxsdmc.runtime import dispatch
from tests.judging import ASIAN, MODEL, TIMES

KEY = np.array([0, 0], np.uint32)
LONG = {"method": sd.Plain(), "samples": 2**21}
HEARTBEAT_SECONDS = 10


def numbers(estimate):
    parts = estimate.value, estimate.stderr, estimate.samples
    return np.concatenate([np.ravel(each) for each in parts]).tolist()


def at_a_tolerance(**where):
    return numbers(sd.price(MODEL, ASIAN, KEY, method=sd.Plain(), tol=0.01, **where))


def an_array(**where):
    """Long enough that the hosts' messages do not fit their first frame."""
    powers = np.linspace(0, 1, 40)
    found = sd.expectation(
        lambda z: jax.numpy.exp(powers * z[0]), 1, KEY, method=sd.Sobol(), samples=2**14, **where
    )
    return numbers(found)


def delta(**where):
    found = sd.greeks(MODEL, ASIAN, KEY, which=["delta"], method=sd.Plain(), samples=9000, **where)
    return numbers(found.delta)


def database(**where):
    """Sums that change if any two ranks do."""
    built = sd.Database.build(MODEL, ASIAN, KEY, size=100_000, **where)
    arrays = [np.ravel(each) for each in jax.tree.leaves(built.order)]
    return [float(each @ np.linspace(1, 2, len(each))) for each in arrays]


def traced(**where):
    def value(spot):
        model = sd.BlackScholes(spot, 0.05, 0.3)
        return sd.price(model, ASIAN, KEY, method=sd.Plain(), samples=50_000, **where).value

    return list(map(float, jax.jit(jax.value_and_grad(value))(50.0)))


def report(name, value):
    print(json.dumps({name: value}), flush=True)


def refusal(call):
    try:
        call()
    except ValueError as error:
        return str(error)


def on_devices():
    jax.config.update("jax_num_cpu_devices", 8)
    devices = jax.devices()
    report("1", at_a_tolerance(devices=devices[-1]))
    report("2", at_a_tolerance(devices=devices[:2]))
    report("3", at_a_tolerance(devices=devices[:3]))

    used = set()
    call = dispatch.Dispatcher._call

    def noting(self, jobs):
        used.update(self._executable.output_shardings.device_set)
        return call(self, jobs)

    dispatch.Dispatcher._call = noting
    report("8", at_a_tolerance())
    report("used", len(used))
    dispatch.Dispatcher._call = call
    for each in delta, traced:
        report(each.__name__, each(devices=devices[:3]))


def join(address, rank):
    """Process 0 has two devices and process 1 has one. Small jobs and waves make many exchanges."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    jax.config.update("jax_num_cpu_devices", 2 - rank)
    jax.distributed.initialize(
        address,
        2,
        rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
    )
    dispatch._cores = lambda: 2 - rank
    eager.blocks_per_job = lambda *_: 8


def watch_saves(fatal=None):
    """A list of how far the run was at each chance to save. The process dies at the `fatal` one."""
    seen, save = [], Checkpoint.save

    def watching(self, state):
        seen.append(state.reached)
        if len(seen) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)
        save(self, state)

    Checkpoint.save = watching
    return seen


def until_killed(address, rank, folder):
    join(address, rank)
    report("at_a_tolerance", at_a_tolerance())
    report("an_array", an_array())
    report("database", database())
    own = sd.Asian(50.0 + rank, TIMES)
    report("different", refusal(lambda: sd.price(MODEL, own, KEY, **LONG)))
    report("alone", numbers(sd.price(MODEL, own, KEY, devices=jax.local_devices(), **LONG)))
    report("unwritable", refusal(lambda: at_a_tolerance(checkpoint=f"{folder}/none/run")))
    watch_saves(fatal=4 if rank == 1 else None)
    sd.price(MODEL, ASIAN, KEY, checkpoint=f"{folder}/run{rank}", **LONG)


def resumed(address, rank, folder):
    join(address, rank)
    seen = watch_saves()
    report(
        "resumed", numbers(sd.price(MODEL, ASIAN, KEY, checkpoint=f"{folder}/run{rank}", **LONG))
    )
    report("first save", seen[0])
    watch_saves(fatal=4 if rank == 0 else None)
    sd.price(MODEL, ASIAN, KEY, checkpoint=f"{folder}/other", **LONG)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    name, *arguments = sys.argv[1:]
    globals()[name](*(int(each) if each.isdecimal() else each for each in arguments))
