"""Starting real processes, which talk over loopback only."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PATIENCE_SECONDS = 200  # below JAX's own time-outs, so that a process that hangs fails the test


class Ended(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def findings(self):
        lines = [line for line in self.out.splitlines() if line.startswith("{")]
        assert lines, self.err
        return {name: value for line in lines for name, value in json.loads(line).items()}


def loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{free.getsockname()[1]}"


def environment(**variables):
    inherited = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return {**inherited, "JAX_PLATFORMS": "cpu", "XLA_FLAGS": "", **variables}


def together(*commands, **variables):
    """Run `python -m` with each list of arguments, all at once."""

    def run(arguments):
        done = subprocess.run(
            [sys.executable, "-m", *map(str, arguments)],
            cwd=ROOT,
            env=environment(**variables),
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
        )
        return Ended(done.returncode, done.stdout, done.stderr)

    with ThreadPoolExecutor(len(commands)) as pool:
        return list(pool.map(run, commands))
