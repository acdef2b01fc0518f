"""The folder of the persistent cache. Later processes execute what is in it."""

import os
import stat
from pathlib import Path

_folder: Path | None = None


def use_cache(folder: str | os.PathLike[str] | bool = True) -> Path | None:
    """Keep compiled programs on disk, so that later processes neither trace nor compile them.

    Results are the same with and without it. The folder can be deleted at any time.

    Args:
        folder: Where to keep them. `True` is the user's cache folder, `~/.cache/jaxsdmc` on Linux,
            and `False` turns the cache off.

    Returns:
        The folder that is now in use.

    Raises:
        PermissionError: Another user could write to the folder, and so run code as you.
        OSError: The folder cannot be made.
    """
    global _folder
    _folder = None
    if folder is False:
        return None
    if not isinstance(folder, bool | str | os.PathLike) or folder == "":
        raise ValueError(f"folder must be a path, True or False, but is {folder!r}")
    path = _users_folder() if isinstance(folder, bool) else Path(folder).expanduser()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    path = path.resolve()
    if hasattr(os, "geteuid"):  # Windows has access lists in place of these modes
        _check_writers(path, may_be_shared=folder is not True)
    _folder = path
    return path


def cache_folder() -> Path | None:
    return _folder


def _users_folder() -> Path:
    import platformdirs

    return platformdirs.user_cache_path("jaxsdmc", appauthor=False)


def _check_writers(folder: Path, may_be_shared: bool) -> None:
    """A folder that the user has named may be open to its group, as a team's is."""
    status = folder.stat()
    if status.st_uid not in (os.geteuid(), 0):
        raise PermissionError(f"{folder} belongs to another user")
    if status.st_mode & (stat.S_IWOTH if may_be_shared else stat.S_IWOTH | stat.S_IWGRP):
        raise PermissionError(f"other users can write to {folder}")
    for parent in folder.parents:
        if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
            raise PermissionError(f"other users can write to {parent}, and so replace {folder}")
