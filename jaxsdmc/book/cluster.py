"""Joining a job of several processes from the command line."""

import argparse
import ipaddress
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_HEARTBEAT_SECONDS = 30  # a silent process is then taken for dead, and the others end
_SHUTDOWN_SECONDS = 60  # how long those that are done wait for the first to write
_MESSAGE_BYTES = 4096  # of an error that the first process passes on


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several hosts (only the first writes)").add_argument
    add("--distributed", action="store_true", help="join a Slurm, Open MPI, Kubernetes or TPU job")
    add("--coordinator", type=_address, metavar="HOST:PORT", help="or: where process 0 listens")
    add("--processes", type=int, metavar="N", help="how many processes the job has")
    add("--process-id", type=int, metavar="I", help="which of them this is, from 0")


def join(options: argparse.Namespace) -> None:
    """Join the job that the options name, if any. Raise `ValueError` if they cannot name one."""
    address, count, rank = given = options.coordinator, options.processes, options.process_id
    if not options.distributed and given == (None, None, None):
        return
    if not options.distributed and None in given:
        raise ValueError(
            "give all of --coordinator, --processes and --process-id, or --distributed"
        )
    if count is not None and count < 1:
        raise ValueError(f"--processes must be at least 1, but is {count}")
    if rank is not None and not 0 <= rank < (count or rank + 1):
        raise ValueError(f"--process-id must be at least 0 and below --processes, but is {rank}")
    # That service catches SIGTERM, and leaves it to a training loop to ask whether one has come.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            *given,
            cluster_detection_method=None if options.distributed else "deactivate",
            # JAX would listen on every interface, even for a job on one machine.
            coordinator_bind_address=address if address and _is_loopback(address) else None,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            shutdown_timeout_seconds=_SHUTDOWN_SECONDS,
        )
    except ValueError as error:
        raise ValueError(
            f"--distributed found no cluster ({error}): give --coordinator, --processes and "
            "--process-id"
        ) from error


def is_first() -> bool:
    """Whether this process is the one that writes. Asking starts no back end of a lone process."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def broadcast(text: str) -> str:
    """The first process's text, on every process. This opens the connections that pricing uses.

    JAX's `broadcast_one_to_all` would need every process to have the same number of devices.
    """
    if not jax.distributed.is_initialized():
        return text
    row = text.encode(errors="backslashreplace").ljust(_MESSAGE_BYTES)[:_MESSAGE_BYTES]
    devices = sorted(jax.devices(), key=lambda each: (each.process_index, each.id))
    mesh = Mesh(list({each.process_index: each for each in devices}.values()), ("hosts",))
    by_host, everywhere = (NamedSharding(mesh, PartitionSpec(axis)) for axis in ("hosts", None))
    try:
        with _stdout_discarded():
            rows = jax.make_array_from_process_local_data(by_host, np.frombuffer(row, np.uint8))
            gathered = np.asarray(jax.jit(lambda rows: rows, out_shardings=everywhere)(rows))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError from error
    return gathered[:_MESSAGE_BYTES].tobytes().decode(errors="replace").rstrip()


@contextmanager
def _stdout_discarded() -> Iterator[None]:
    """JAX's CPU transport prints to standard output as it connects, and results go there."""
    kept = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _address(text: str) -> str:
    host, _, port = text.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise argparse.ArgumentTypeError(f"{text!r} is not HOST:PORT, such as node1:7400")
    return text


def _is_loopback(address: str) -> bool:
    host = address.rpartition(":")[0].strip("[]")
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
