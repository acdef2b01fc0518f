"""Entries of the persistent cache: one file for each, named by a digest of all it depends on.

That is its key, this package's source, the releases of what it runs on, their settings and the
processor. So no other installation or machine finds it, and a checksum shows any damage.
"""

import hashlib
import io
import os
import pickle
import platform
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import BuiltinFunctionType, FunctionType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.extend import core

from jaxsdmc.runtime.cache_folder import cache_folder
from jaxsdmc.runtime.files import replacing
from jaxsdmc.tracing.identity import Identity, Keyed
from jaxsdmc.tracing.interpreter import equations

_IMPORTED = time.time()
_VERSIONED = ("builtins", "equinox", "jax", "jaxlib", "jaxsdmc", "numpy")
_CHECKSUM = hashlib.sha256().digest_size


class Entry(NamedTuple):
    """The place of one value. Where it cannot be read or written, runs are only slower."""

    path: Path

    @classmethod
    def of(cls, name: str, key: Any) -> "Entry | None":
        """`None` if the cache is off, or if the key holds code that no digest covers."""
        if (folder := cache_folder()) is None or (source := _source()) is None:
            return None
        settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
        if (text := _KeyPickler.dumps((name, key, source, _machine(), repr(settings)))) is None:
            return None
        return cls(folder / f"{name.rpartition('.')[2]}-{hashlib.sha256(text).hexdigest()[:40]}")

    def read(self) -> list[Any]:
        """The value in a list, which is empty unless the entry is there and whole."""
        with suppress(OSError):
            stored = self.path.read_bytes()
            if stored[:_CHECKSUM] == self._checksum(stored[_CHECKSUM:]):
                return [pickle.loads(stored[_CHECKSUM:])]
        return []

    def write(self, value: Any) -> None:
        if (contents := _Pickler.dumps(value)) is not None:
            with suppress(OSError), replacing(self.path, synced=False) as file:
                file.write(self._checksum(contents) + contents)

    def _checksum(self, contents: bytes) -> bytes:
        """It covers the name too, so a file that was moved here does not pass."""
        return hashlib.sha256(self.path.name.encode() + contents).digest()


class _Pickler(pickle.Pickler):
    """It refuses a user's classes and functions, whose names say nothing of their code."""

    # Their copies would not be equal to them.
    refused: tuple[Any, ...] = (Keyed, core.Jaxpr, core.ClosedJaxpr, jax.tree_util.PyTreeDef)

    @classmethod
    def dumps(cls, value: Any) -> bytes | None:
        pickler = cls(file := io.BytesIO())
        pickler.fast = True  # equal values give equal bytes, whichever of their parts are shared
        try:
            pickler.dump(value)
        except Exception:  # any object's own reduction may refuse, with any error
            return None
        return file.getvalue()

    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, self.refused):
            raise pickle.PicklingError(part)
        if isinstance(part, type | FunctionType | BuiltinFunctionType):
            is_versioned = str(part.__module__).partition(".")[0] in _VERSIONED
            if not is_versioned or part is object:
                raise pickle.PicklingError(part)
        return NotImplemented


class _KeyPickler(_Pickler):
    """For a key, which is never loaded. A user's traced function goes by its identity."""

    refused = (Keyed,)

    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, jax.Device):
            return str, ((part.platform, part.id, part.device_kind),)
        if isinstance(part, Keyed) and _has_known_primitives(part.value):
            return str, (part.key,)
        if isinstance(part, Identity) and not all(isinstance(x, bytes) for x in part.arrays):
            raise pickle.PicklingError("it knows an array only by its address")
        return super().reducer_override(part)


def _has_known_primitives(program: core.Jaxpr | core.ClosedJaxpr) -> bool:
    """A primitive that is not JAX's own is only a name for code."""
    known = [*vars(jax.lax).values(), *vars(core.primitives).values()]
    jaxpr = program.jaxpr if isinstance(program, core.ClosedJaxpr) else program
    used = {eqn.primitive for eqn in equations(jaxpr)}
    return used <= {each for each in known if isinstance(each, core.Primitive)}


@cache
def _source() -> bytes | None:
    """A digest of the package, or `None` if the files are no longer those that were imported."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    paths = sorted([*package.rglob("*.py"), *package.rglob("*.npz")])
    if not paths or any(path.stat().st_ctime > _IMPORTED for path in paths):
        return None
    for path in paths:
        digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return digest.digest()


@cache
def _machine() -> list[str]:
    releases = [each.__version__ for each in (eqx, jax, jaxlib, np)]
    features = platform.machine()
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        features += "".join({x: None for x in lines if x.startswith(("flags", "Features"))})
    except OSError:
        features += platform.processor() + platform.node()
    client = jax.local_devices()[0].client
    return [sys.version, *releases, features, client.platform, client.platform_version]
