"""The file from which a killed call resumes. `docs/scaling.md` gives its format."""

import hashlib
import json
import os
import time
import warnings
from dataclasses import dataclass, fields
from functools import cache
from keyword import iskeyword
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsdmc.runtime.files import replacing
from jaxsdmc.runtime.fingerprints import Fingerprint, difference
from jaxsdmc.runtime.hosts import Hosts

Filename = str | os.PathLike[str]

FORMAT, VERSION = "jaxsdmc checkpoint", 1

_LEAST_SECONDS = 1.0  # between two saves within a run
_PATIENCE = 50  # and at least this many times what a save takes
_PRODUCT = "integrand.product"
_MODEL = "integrand.rows[0].model"  # of claims that are sampled together
_STATED = ("precision", "platform", "key", "budget", "integrand")  # by the caller, and not derived


@dataclass
class State:
    """How far one run has come. The last three counts are of samples in each replicate.

    Attributes:
        problem: What is being sampled. It is empty until someone needs it.
        block: The block size.
        sums: The `Sums` of the samples before `reached`.
        first: Where the current round begins.
        reached: How far it has been summed.
        stop: Where it ends.
    """

    problem: Fingerprint
    block: int
    sums: Float[np.ndarray, "replicates 5 ..."]
    first: int
    reached: int
    stop: int


class Checkpoint:
    """The runs of one call, in the order in which it makes them. Only the first host has a file."""

    def __init__(self, path: Filename, hosts: Hosts) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ValueError(f'checkpoint must be a file name, such as "run.ckpt", but is {path!r}')
        self._path, self._hosts = Path(path), hosts
        self._lines = hosts.from_one(self._read).splitlines(keepends=True)
        self._run = -1
        self._due = 0.0

    def next_run(self) -> State | None:
        """Move on to the call's next run. Return what was saved of it, if anything."""
        self._run += 1
        if self._run >= len(self._lines):
            return None
        saved = json.loads(self._lines[self._run])
        saved["sums"] = np.array(saved["sums"], np.float64)
        return State(**{field.name: saved[field.name] for field in fields(State)})

    def resumes(self, saved: State, problem: Fingerprint) -> bool:
        """Whether the saved run can go on. If another release sampled the same call in another way,
        the file is set aside and the run starts afresh. One from another call is refused."""
        is_foreign = json.loads(self._lines[self._run]).get("release") != _release()
        if is_foreign and "Standard" in saved.problem.values():  # what `padded` returned in 0.1.0
            problem = {k: mark for k, mark in problem.items() if not k.startswith(_PRODUCT)}
        if is_foreign and saved.problem.get("integrand") == "Claim" and _MODEL in problem:
            problem = _as_one_claim(problem)
        stated = {name: mark for name, mark in problem.items() if name.startswith(_STATED)}
        if is_foreign and "steps" in problem:  # each release lays out and pilots them its own way
            stated = {name: mark for name, mark in stated.items() if not _is_of_steps(name)}
        called = difference(stated, saved.problem) if self._run == 0 else None
        found = difference(_without_names(problem) if is_foreign else problem, saved.problem)
        if called or (found and not is_foreign):
            raise self._refusal(f"is from another problem: {called or found}")
        if not found:
            return True
        if not self._hosts.rank:
            kept = self._set_aside()
            message = (
                f"checkpoint {str(self._path)!r} is from a release of jaxsdmc that drew other "
                f"samples ({found}). That part is done again; the file is kept as {kept.name!r}"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        del self._lines[self._run :]
        return False

    def _set_aside(self) -> Path:
        """Copy the file to a name that its content decides, so that no other copy is lost."""
        try:
            content = self._path.read_bytes()
            kept = self._path.with_name(f"{self._path.name}.{_digest(content)[:8]}")
            with replacing(kept) as file:
                file.write(content)
        except OSError as error:
            raise self._refusal(f"cannot be copied: {error.strerror}") from error
        return kept

    def save(self, state: State) -> None:
        """Keep the current run's state, if a round has ended or some time has passed."""
        began = time.monotonic()
        if self._hosts.rank or (state.reached < state.stop and began < self._due):
            return
        line = _line({**vars(state), "sums": state.sums.tolist(), "release": _release()})
        self._lines[self._run : self._run + 1] = [line]
        try:
            self._write(b"".join(self._lines))
        except OSError as error:  # the run is worth more than its checkpoint
            message = f"checkpoint {str(self._path)!r} could not be saved: {error.strerror}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        self._due = began + max(_LEAST_SECONDS, _PATIENCE * (time.monotonic() - began))

    def _write(self, body: bytes) -> None:
        with replacing(self._path) as file:
            file.write(_line({"format": FORMAT, "version": VERSION, "sha256": _digest(body)}))
            file.write(body)

    def _read(self) -> bytes:
        """The runs' lines. A new file is written at once, to fail before time is spent."""
        try:
            if self._path.exists() and not self._path.is_file():
                raise self._refusal("is not a file")
            if self._path.exists() and (content := self._path.read_bytes()):
                return self._body(content)
            self._write(b"")
        except OSError as error:
            raise self._refusal(f"cannot be used: {error.strerror}") from error
        return b""

    def _body(self, content: bytes) -> bytes:
        line, _, body = content.partition(b"\n")
        try:
            header = json.loads(line)
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise self._refusal("is not a jaxsdmc checkpoint")
        if header.get("version") != VERSION:
            raise self._refusal(
                f"has version {header.get('version')!r}, which needs a later release of jaxsdmc"
            )
        if header.get("sha256") != _digest(body):
            raise self._refusal("is damaged")
        return body

    def _refusal(self, complaint: str) -> ValueError:
        return ValueError(
            f"checkpoint {str(self._path)!r} {complaint}. It is left as it was; to start afresh, "
            "name another file"
        )


def _is_of_steps(name: str) -> bool:
    """Whether a mark is of the timeline, of the dates' places on it, or of the run's budget."""
    is_slots = name.startswith(_PRODUCT) and name.endswith(".values")
    return is_slots or name.startswith("budget") or name in ("integrand.dim", "integrand.times")


def _as_one_claim(problem: Fingerprint) -> Fingerprint:
    """A release may have sampled a list's claims one by one. The key and the model show the call
    to be the same, and the plan's mark that its samples are not."""
    return {
        name.replace(_MODEL, "integrand.model"): mark
        for name, mark in problem.items()
        if name.startswith(("precision", "platform", "key", _MODEL))
    } | {"plan": "shared by a list"}


def _without_names(problem: Fingerprint) -> Fingerprint:
    """A release may rename the classes of a plan. Its numbers and its first block still tell."""
    return {
        name: mark
        for name, mark in problem.items()
        if name != "method" and not (str(mark).isidentifier() and not iskeyword(str(mark)))
    }


@cache
def _release() -> str:
    """A digest of the library's source, which changes where a version number may not."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _digest(b"".join(map(Path.read_bytes, sources)))[:16]


def _line(value: Any) -> bytes:
    return json.dumps(value).encode() + b"\n"


def _digest(body: bytes) -> str:
    return hashlib.sha256(body).hexdigest()
