"""The command's compilation cache: a folder of machine code, which later runs load and execute."""

import os
import re
import stat
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


class UnsafeCacheError(Exception):
    """Another user could put code in the folder."""


def use_cache() -> None:
    """Keep compiled code in the user's cache folder, or where JAX was told to.

    Raises:
        UnsafeCacheError: The folder is not used, since whoever can write there can run code.
    """
    # JAX keeps only what took a second to compile, but a book is many quicker programs.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if named is not None and (not named or "://" in named):
        return
    jax.config.update("jax_compilation_cache_dir", None)
    with suppress(OSError):  # without a cache, runs are only slower
        folder = Path(named or platformdirs.user_cache_path("jaxsdmc", appauthor=False))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = folder.resolve()
        if hasattr(os, "geteuid"):  # Windows has access lists in place of these modes
            _check_writers(folder, may_be_shared=bool(named))
        if named or os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))


def _check_writers(folder: Path, may_be_shared: bool) -> None:
    """A folder that the user has named may be open to its group, as a team's is."""
    status = folder.stat()
    if status.st_uid not in (os.geteuid(), 0):
        raise UnsafeCacheError(f"{folder} belongs to another user")
    if status.st_mode & (stat.S_IWOTH if may_be_shared else stat.S_IWOTH | stat.S_IWGRP):
        raise UnsafeCacheError(f"other users can write to {folder}")
    for parent in folder.parents:
        if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
            raise UnsafeCacheError(f"other users can write to {parent}, and so replace {folder}")


@contextmanager
def repairing_cache() -> Iterator[None]:
    """Delete an entry that JAX cannot read, such as one that a killed run left half written.

    JAX warns of it, compiles the program, and stores the result only if there is no entry.
    """
    with warnings.catch_warnings():
        show = warnings.showwarning

        def repair_or_show(message: Warning | str, *rest: Any, **named: Any) -> None:
            unreadable = _UNREADABLE.match(str(message))
            if not (unreadable and _discard(unreadable[1])):
                show(message, *rest, **named)

        warnings.filterwarnings("always", _UNREADABLE.pattern)
        warnings.showwarning = repair_or_show
        yield


def _discard(program: str) -> bool:
    """Delete the program's damaged entries, or all if it cannot be told which. True if it could."""
    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    entries = list(folder.glob(f"{program}-*-cache"))
    try:
        for entry in list(filter(_is_damaged, entries)) or entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return folder.is_dir()


def _is_damaged(entry: Path) -> bool:
    try:
        zlib.decompress(entry.read_bytes())
    except (OSError, zlib.error):
        return True
    return False
