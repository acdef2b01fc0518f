"""Where a call runs and what it leaves behind. None of it changes the result."""

from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import jax

from jaxsdmc.driver.checkpoint import Checkpoint, Filename
from jaxsdmc.runtime.hosts import Devices, Hosts, checked_devices


class Execution:
    """The `progress`, `devices` and `checkpoint` arguments of `price`.

    Make one for each call of a verb, and hand it to every run of the driver in that call.
    """

    def __init__(
        self,
        progress: bool | None = None,
        devices: Devices = None,
        checkpoint: Filename | None = None,
    ) -> None:
        self.progress = progress
        self.devices = None if devices is None else checked_devices(devices)
        self.filename = checkpoint

    @property
    def hosts(self) -> Hosts:
        return Hosts(self.devices)

    @cached_property
    def checkpoint(self) -> Checkpoint | None:
        return None if self.filename is None else Checkpoint(self.filename, self.hosts)

    def on_platform(self) -> AbstractContextManager[None]:
        """Plan, and choose block sizes, for the kind of device that samples."""
        if self.devices is None or self.devices[0].platform == Hosts().local[0].platform:
            return nullcontext()
        return jax.default_device(self.hosts.local[0])
