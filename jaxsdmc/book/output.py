"""Writing results so that a file is always either the old one or the whole new one."""

import os
import secrets
import shutil
from pathlib import Path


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


def write_atomically(path: Path, text: str) -> None:
    """Write beside the destination, then rename over it."""
    if _is_stream(path):
        path.write_text(text, encoding="utf-8")
        return
    path = path.resolve()  # a link keeps pointing at the results
    draft = path.with_name(f".jaxsdmc-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            if path.exists():
                shutil.copymode(path, draft)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """A pipe or a device, which a rename would destroy."""
    return path.exists() and not path.is_file()
