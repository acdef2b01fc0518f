"""The bytes of a database file: a version, a JSON header, arrays and a checksum. No code."""

import hashlib
import json
import math
import struct
from pathlib import Path
from typing import Any

import numpy as np

from jaxsdmc.runtime.files import replacing

VERSION = 1

_MAGIC = b"\x89JAXSDMC"
_OPENING = struct.Struct("<8sIIQ")  # the magic, the version, the header's length and the file's
_DIGEST = hashlib.sha256().digest_size
_TYPES = ("|u1", "<u4", "<i4", "<f4", "<f8")


class UnreadableError(ValueError):
    """What is wrong with a file, in words that follow its name."""


def malformed(fault: str) -> UnreadableError:
    return UnreadableError(f"is not a valid database: {fault}")


def write(path: Path, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    arrays = {k: np.ascontiguousarray(x, x.dtype.newbyteorder("<")) for k, x in arrays.items()}
    layout = [[name, each.dtype.str, each.shape] for name, each in arrays.items()]
    header = json.dumps({**facts, "arrays": layout}).encode()
    body = [each.reshape(-1).view(np.uint8).data for each in arrays.values()]
    length = _OPENING.size + len(header) + sum(map(len, body)) + _DIGEST
    checksum = hashlib.sha256()
    opening = _OPENING.pack(_MAGIC, VERSION, len(header), length) + header
    with replacing(path) as file:
        for part in (memoryview(opening), *body):
            checksum.update(part)
            file.write(part)
        file.write(checksum.digest())


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What `write` was given."""
    with path.open("rb") as file:
        opening = file.read(_OPENING.size)
        header_length, length = _opened(opening)
        rest = memoryview(file.read())
    if (found := len(opening) + len(rest)) != length:
        fault = "is truncated" if found < length else "has been altered"
        raise UnreadableError(f"{fault}: it has {found:,} bytes, but should have {length:,}")
    content, checksum = rest[:-_DIGEST], hashlib.sha256(opening)
    checksum.update(content)
    if checksum.digest() != rest[-_DIGEST:]:
        raise UnreadableError("has been altered or damaged: its checksum does not match")
    try:
        facts = json.loads(bytes(content[:header_length]))
    except (ValueError, RecursionError):
        raise malformed("its header is not JSON") from None
    if not isinstance(facts, dict) or not isinstance(layout := facts.pop("arrays", None), list):
        raise malformed("its header lists no arrays")
    return facts, _arrays(layout, content[header_length:])


def _opened(opening: bytes) -> tuple[int, int]:
    if not _MAGIC.startswith(opening[: len(_MAGIC)]):
        raise UnreadableError("is not a jaxsdmc database")
    if len(opening) < _OPENING.size:
        raise UnreadableError(f"is truncated: it has only {len(opening)} bytes")
    _, version, header_length, length = _OPENING.unpack(opening)
    if version > VERSION:
        raise UnreadableError(
            f"has format version {version}, which is newer than the {VERSION} that this release "
            "reads: upgrade jaxsdmc"
        )
    if version < 1:
        raise malformed("its format version is 0")
    return header_length, length


def _arrays(layout: list[Any], body: memoryview) -> dict[str, np.ndarray]:
    arrays, offset = {}, 0
    for entry in layout:
        match entry:
            case [str(name), str(kind), list(shape)] if kind in _TYPES and _is_shape(shape):
                count = math.prod(shape)
            case _:
                raise malformed(f"{entry!r:.80} does not describe an array")
        dtype = np.dtype(kind)
        if offset + count * dtype.itemsize > len(body):
            raise malformed(f"the array {name!r:.40} runs past its end")
        flat = np.frombuffer(body, dtype, count, offset)
        arrays[name] = flat.reshape(shape).astype(dtype.newbyteorder("="))
        offset += flat.nbytes
    if offset != len(body):
        raise malformed("it holds bytes that belong to no array")
    return arrays


def _is_shape(shape: list[Any]) -> bool:
    return len(shape) in (1, 2) and all(type(n) is int and 0 <= n < 2**31 for n in shape)
