"""Fingerprints of pytrees, which show whether and where two processes' problems differ."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.types import is_key
from jaxsdmc.tracing.identity import Identity, Keyed

Mark = str | list[float]
"""Text that must be equal, or a weighted sum and how far rounding may move it."""

Fingerprint = dict[str, Mark]
"""A mark for each part of a pytree, under a name such as `model.spot`. It is plain JSON."""

_LONGEST = 80  # characters of a mark
_MOST_SHOWN = 4  # entries of an array
_MOST_SUMMED = 2**20  # a larger array is data, which no processor recomputes
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def fingerprint(name: str, tree: PyTree, exact: bool = True) -> Fingerprint:
    """Unless `exact`, floats are compared up to rounding, which differs between processors."""
    return dict(_marks(name, tree, exact))


def difference(here: Fingerprint, there: Fingerprint) -> str | None:
    """The first difference, in words.

    A name that only one side has is a field that a release added or dropped: every other change of
    structure shows in the mark of the part that holds it.
    """
    for name, mine in here.items():
        theirs = there.get(name, mine)
        if isinstance(mine, list) and isinstance(theirs, list):
            if abs(mine[0] - theirs[0]) > max(mine[1], theirs[1]):
                return f"{name} differs"
        elif mine != theirs:
            return f"{name} is {mine} here and {theirs} there"
    return None


def _marks(name: str, part: Any, exact: bool) -> Iterator[tuple[str, Mark]]:
    if eqx.is_array(part):
        yield name, _array(np.asarray(jax.random.key_data(part) if is_key(part) else part), exact)
    elif isinstance(part, Keyed) and isinstance(identity := part.key, Identity):
        # Each release of JAX prints a program its own way.
        release = f"(JAX {jax.__version__})"
        pieces = [identity.text, *(each for each in identity.arrays if isinstance(each, bytes))]
        yield f"{name} {release}", f"program {_text_digest(pieces)}"
        yield f"{name}'s derivative rules {release}", _text_digest(_rules(identity))
    elif (children := _children(part)) is None:
        text = repr(part)
        text = getattr(part, "__qualname__", type(part).__name__) if _ADDRESS.search(text) else text
        yield name, _short(text)
    else:
        shape = "" if dataclasses.is_dataclass(part) else _ADDRESS.sub("", "".join(children))
        yield name, _short(f"{type(part).__name__} {shape}".strip())
        for label, child in children.items():
            yield from _marks(name + label, child, exact)


def _rules(part: Any) -> Any:
    """The parts of an identity that determine derivatives and are the same in every process."""
    if isinstance(part, Identity):
        return [part.text, *map(_rules, (part.arrays, part.declared, part.rules))]
    if isinstance(part, Keyed):
        return _rules(part.key)
    if isinstance(part, tuple):
        return list(map(_rules, part))
    return part if isinstance(part, bytes) else None


def _children(part: Any) -> dict[str, Any] | None:
    """The parts one level down, with the static fields that a pytree's leaves leave out."""
    if dataclasses.is_dataclass(part) and not isinstance(part, type):
        return {f".{field.name}": getattr(part, field.name) for field in dataclasses.fields(part)}
    if isinstance(part, tuple) and all(isinstance(each, int) for each in part):
        return None  # a layout, which may be long
    if part is None or jax.tree_util.all_leaves([part]):
        return None
    pairs = jax.tree.leaves_with_path(part, is_leaf=lambda each: each is not part)
    return {jax.tree_util.keystr(path): child for path, child in pairs}


def _array(array: np.ndarray, exact: bool) -> Mark:
    if not exact and array.dtype.kind == "f" and array.size <= _MOST_SUMMED:
        flat = np.where(np.isfinite(array), array, 0).astype(np.float64).reshape(-1)
        weights = np.cos(np.arange(flat.size, dtype=np.float64) ** 2)  # they follow no pattern
        slack = float(np.finfo(float_dtype()).eps) ** 0.5 * np.sqrt((flat**2).sum())
        return [float((weights * flat).sum()), float(slack)]
    if array.size <= _MOST_SHOWN:
        return repr(array.tolist())
    return f"array {list(array.shape)} {_digest(np.ascontiguousarray(array).view(np.uint8).data)}"


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST else f"text {_digest(text.encode())}"


def _text_digest(pieces: list[Any]) -> str:
    return _digest(_ADDRESS.sub("", repr(pieces)).encode())


def _digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
