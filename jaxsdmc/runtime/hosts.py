"""The processes that share a run, and the messages that they exchange."""

import json
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsdmc.runtime.fingerprints import Fingerprint, difference
from jaxsdmc.runtime.meshes import top_level

Devices: TypeAlias = jax.Device | Sequence[jax.Device] | None

_FRAME = 4096  # bytes in which most messages fit, with their length
_LENGTH = 8


def checked_devices(devices: Devices) -> tuple[jax.Device, ...]:
    """The devices, process by process. Left out: all, unless JAX was told its default."""
    if devices is None:
        default = jax.default_device.value
        devices = default if isinstance(default, jax.Device) else jax.devices(default)
    chosen = list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
    if not chosen or not all(isinstance(each, jax.Device) for each in chosen):
        raise ValueError(
            f"devices must be a JAX device or a list of them, such as jax.devices()[:2], but is "
            f"{devices!r}"
        )
    if len(set(chosen)) < len(chosen) or len({each.platform for each in chosen}) > 1:
        raise ValueError(f"devices must be distinct and of one platform, but is {devices!r}")
    if not any(map(_is_local, chosen)):
        raise ValueError(f"devices must include one of this process's own, but is {devices!r}")
    return tuple(sorted(chosen, key=lambda each: (each.process_index, each.id)))


def _is_local(device: jax.Device) -> bool:
    return device.process_index == jax.process_index(device.platform)


class Hosts:
    """The processes that own some devices. All must call the same methods in the same order.

    With one process nothing is sent, and nothing compiled.
    """

    def __init__(self, devices: Devices = None) -> None:
        self.devices = checked_devices(devices)
        self.local = tuple(filter(_is_local, self.devices))
        self.processes = sorted({each.process_index for each in self.devices})
        self.rank = self.processes.index(self.local[0].process_index)

    def __len__(self) -> int:
        return len(self.processes)

    def gather(self, message: bytes) -> list[bytes]:
        """Every host's message."""
        if len(self) == 1:
            return [message]
        framed = len(message).to_bytes(_LENGTH, "little") + message
        frames = self._exchange(framed[:_FRAME], _FRAME)
        ends = [_LENGTH + int.from_bytes(frame[:_LENGTH], "little") for frame in frames]
        if max(ends) > _FRAME:
            # Each size is a program to compile, so there are few.
            frames = self._exchange(framed, 1 << (max(ends) - 1).bit_length())
        return [frame[_LENGTH:end] for frame, end in zip(frames, ends, strict=True)]

    def each(self, value: Any) -> list[Any]:
        """Every host's value, which is plain JSON."""
        if len(self) == 1:
            return [value]
        return list(map(json.loads, self.gather(json.dumps(value).encode())))

    def from_one(self, read: Callable[[], bytes], rank: int = 0) -> bytes:
        """`read()` on one host. If it raises `ValueError` there, it does so on all."""
        message = b""
        if self.rank == rank:
            try:
                message = b"+" + read()
            except ValueError as error:
                message = b"-" + str(error).encode(errors="backslashreplace")
        message = self.gather(message)[rank]
        if message.startswith(b"-"):
            raise ValueError(message[1:].decode())
        return message[1:]

    def agree(self, problem: Callable[[], Fingerprint]) -> None:
        """Raise `ValueError` on all hosts unless all have the same problem."""
        if len(self) == 1:
            return
        first, *others = self.each(problem())
        for process, other in zip(self.processes[1:], others, strict=True):
            if found := difference(first, other):
                raise ValueError(
                    f"processes {self.processes[0]} (here) and {process} (there) made different "
                    f"calls: {found}. Make the same call on every host, or pass "
                    "devices=jax.local_devices() to let each work alone"
                )

    def _exchange(self, data: bytes, size: int) -> list[bytes]:
        sharding, all_gather = _all_gather(self.devices)
        row = np.frombuffer(data.ljust(size, b"\0"), np.uint8)[None]
        try:
            with top_level():
                rows = all_gather(jax.make_array_from_process_local_data(sharding, row))
                return [each.tobytes() for each in np.asarray(rows)]
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either
            raise ConnectionError(
                f"process {self.processes[self.rank]} lost contact with another process of the "
                "job, which may have been killed. Start all of them again: a call that was given "
                "checkpoint= resumes from it"
            ) from error


@cache
def _all_gather(devices: tuple[jax.Device, ...]) -> tuple[NamedSharding, Callable[..., Any]]:
    """An all-gather over one device of each process."""
    mesh = Mesh(list({each.process_index: each for each in devices}.values()), ("hosts",))

    def all_gather(rows: jax.Array) -> jax.Array:
        return rows

    everywhere = NamedSharding(mesh, PartitionSpec())
    by_host = NamedSharding(mesh, PartitionSpec("hosts"))
    return by_host, jax.jit(all_gather, out_shardings=everywhere)
