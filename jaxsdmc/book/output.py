"""Writing results so that a file is always either the old one or the whole new one."""

import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory


def check_destination(path: Path, book: Path) -> None:
    """Raise `ValueError` for a destination that would fail, before time is spent on pricing."""
    if path.exists() and book.exists() and path.samefile(book):
        raise ValueError("that is the book itself; choose another file")
    if path.is_dir():
        raise ValueError("that is a folder; name a file")
    if path.suffix.lower() in {".xls", ".xlsx"}:
        raise ValueError("results are not written as workbooks; name a .csv file")
    if _is_stream(path):
        return
    folder = path.resolve().parent
    if not folder.is_dir():
        raise ValueError(f"the folder {folder} does not exist")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise ValueError("there is no permission to write there")


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write beside the destination, then rename over it."""
    data = content.encode() if isinstance(content, str) else content
    if _is_stream(path):
        path.write_bytes(data)
        return
    path = path.resolve()  # a link keeps pointing at the file
    with TemporaryDirectory(prefix=".jaxsdmc-", dir=path.parent) as folder:
        with (draft := Path(folder, path.name)).open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)


def _is_stream(path: Path) -> bool:
    """A pipe or a device, which a rename would destroy."""
    return path.exists() and not path.is_file()
