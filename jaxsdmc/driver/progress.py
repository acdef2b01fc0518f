"""A progress bar for long runs."""

import sys
import time
from typing import Any, Self

_QUIET_SECONDS = 1.0


class Progress:
    """Shows on standard error: always, never, or (`None`) after a second and only in a terminal."""

    def __init__(self, wanted: bool | None) -> None:
        terminal = sys.stderr is not None and sys.stderr.isatty()
        self.wanted = terminal if wanted is None else wanted
        self._delay = _QUIET_SECONDS if wanted is None else 0.0
        self._began: float | None = None
        self._bar: Any = None

    def update(self, done: int, total: int, note: str) -> None:
        self._began = self._began or time.monotonic()
        if not self.wanted or time.monotonic() - self._began < self._delay:
            return
        if self._bar is None:
            from rich import console, progress

            self._bar = progress.Progress(
                progress.BarColumn(),
                progress.TextColumn("{task.completed:,} of {task.total:,} samples"),
                progress.TimeRemainingColumn(),
                progress.TextColumn("{task.description}", markup=False),
                console=console.Console(stderr=True),
                transient=self._delay > 0,
                # Rich would replace both streams, and send every thread's output to the terminal.
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._bar.add_task(note, total=total)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, total=total, description=note)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()
