"""Where a call runs and what it leaves behind. None of it changes the result."""

import os

from jaxsdmc.numerics.spreading import Devices

Filename = str | os.PathLike[str]


class Execution:
    """The `progress`, `devices` and `checkpoint` arguments of `price`, checked.

    Make one for each call of a verb, and hand it to every run of the driver in that call.
    """

    def __init__(
        self,
        progress: bool | None = None,
        devices: Devices = None,
        checkpoint: Filename | None = None,
    ) -> None:
        self.progress = progress
        self.devices = devices
        self.checkpoint = checkpoint
