"""Writing a file so that it is always either the old one or the whole new one."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path, synced: bool = True) -> Iterator[BinaryIO]:
    """A file beside `path`, which is renamed over it if the block ends without an error.

    Unless it is `synced`, a power cut may leave it damaged.
    """
    path = path.resolve()  # a link keeps pointing at the file
    draft = path.with_name(f".jaxsdmc-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            yield file
            if synced:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        if error.filename == str(draft):  # the user has never heard of the draft
            error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)
