"""What a database file holds, and the checks that it still yields the paths it was saved with."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.linalg import Rotation
from jaxsdmc.sdmc import container
from jaxsdmc.sdmc.container import UnreadableError, malformed
from jaxsdmc.sdmc.evaluation import draws_at
from jaxsdmc.sdmc.noise import GivenNoise, Measure, MeasuredNoise, Noise, RandomNoise, SobolNoise
from jaxsdmc.sdmc.order import Order, evenly_spaced

# Saved files rely on these names. A generator whose values change needs a new name, and the old
# generator must stay.
RANDOM, SOBOL, GIVEN = "threefry-box-muller-1", "sobol-hashed-owen-1", "given"

_PROBES = 4
_TOLERANCES = {"float64": 1e-9, "float32": 1e-3}  # in 32 bits a normal near 0 loses half its digits


def save(path: Path, noise: Noise, order: Order) -> None:
    if jax.process_index() > 0:  # every host holds the same database
        return
    base = noise.base if isinstance(noise, MeasuredNoise) else noise
    facts, arrays = _described(base)
    facts |= {"dim": noise.dim, "measure": base is not noise, "precision": float_dtype().name}
    arrays |= vars(order) | {"probe": _probe(noise, len(order.indices))}
    container.write(path, facts, {k: np.asarray(x) for k, x in arrays.items() if x is not None})


def _described(noise: Noise) -> tuple[dict[str, Any], dict[str, Any]]:
    match noise:
        case RandomNoise():
            return {"generator": RANDOM}, {"seed": noise.seed}
        case SobolNoise():
            rotation = {} if noise.rotation is None else vars(noise.rotation)
            return {"generator": SOBOL, "bits": noise.bits}, {"seed": noise.seed, **rotation}
        case GivenNoise():
            return {"generator": GIVEN}, {"vectors": noise.vectors, "weights": noise.weights}
    raise ValueError(f"a database of {type(noise).__name__} cannot be saved")


def load(path: Path, measure: Measure | None) -> tuple[Noise, Order]:
    try:
        contents = _Contents(*container.read(path))
        order = _order(contents)
        size, dim = len(order.indices), contents.fact("dim", int, range(1, 2**31))
        probe = contents.array("probe", np.float64, _PROBES, dim + 1)
        noise = _noise(contents, size, dim)
        if contents.fact("measure", bool, (False, True)) != (measure is not None):
            raise UnreadableError(
                "was drawn from a measure, which a file cannot hold: pass it as measure"
                if measure is None
                else "was not drawn from a measure, but one was passed"
            )
        noise = noise if measure is None else MeasuredNoise(noise, measure)
        precisions = contents.fact("precision", str, _TOLERANCES), float_dtype().name
        tolerance = max(_TOLERANCES[each] for each in precisions)
        if not np.allclose(_probe(noise, size), probe, tolerance, tolerance):
            culprit = "this release's generator" if measure is None else "the measure"
            raise UnreadableError(f"was saved with other paths than {culprit} gives")
    except UnreadableError as error:
        raise ValueError(f"{path} {error}") from None
    return noise, order


def _probe(noise: Noise, size: int) -> Float[np.ndarray, "probes dim+1"]:
    """A few whole paths, each followed by its weight."""
    indices = evenly_spaced(size, _PROBES).astype(np.uint32)
    return np.column_stack(draws_at(noise, indices)).astype(np.float64)


class _Contents:
    """A file's facts and arrays. They are validated, since a checksum only detects damage."""

    def __init__(self, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self.facts, self.arrays = facts, arrays

    def fact(self, name: str, kind: type, allowed: Any = None) -> Any:
        value = self.facts.get(name)
        if type(value) is not kind or (allowed is not None and value not in allowed):
            raise malformed(f"its {name} is {value!r:.40}")
        return value

    def array(self, name: str, dtype: type, *shape: int | None) -> np.ndarray:
        """`None` in the shape stands for any length."""
        if (array := self.arrays.get(name)) is None:
            raise malformed(f"it has no array {name!r}")
        fits = array.ndim == len(shape) and all(
            wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
        )
        if not fits or not np.issubdtype(array.dtype, dtype):
            raise malformed(f"its array {name!r} is {array.dtype} of shape {array.shape}")
        if not np.isfinite(array).all():
            raise malformed(f"its array {name!r} is not finite")
        return array

    def optional(self, name: str, dtype: type, *shape: int | None) -> np.ndarray | None:
        return self.array(name, dtype, *shape) if name in self.arrays else None


def _order(contents: _Contents) -> Order:
    indices = contents.array("indices", np.uint32, None)
    size = len(indices)
    seen = np.zeros(size + 1, bool)
    seen[np.minimum(indices, size)] = True
    if size < 2 or not seen[:size].all():
        raise malformed("its order does not hold each of at least two paths once")
    bands = contents.array("bands", np.int32, None)
    if len(bands) < 2 or (bands[0], bands[-1]) != (0, size) or (bands[1:] <= bands[:-1]).any():
        raise malformed("its bands do not divide its ranks")
    sketch = contents.array("sketch", np.float32, None, None)
    if not (2 <= len(sketch) <= size and sketch.size):
        raise malformed(f"its sketch has shape {sketch.shape}")
    values = contents.array("values", np.float32, size)
    return Order(indices, values, bands, sketch, contents.array("fingerprint", np.uint8, None, 16))


def _noise(contents: _Contents, size: int, dim: int) -> Noise:
    generator = contents.fact("generator", str)
    if generator == GIVEN:
        vectors = contents.array("vectors", np.float64, size, dim)
        return GivenNoise(dim, vectors, contents.optional("weights", np.float64, size))
    if generator not in (RANDOM, SOBOL):
        raise UnreadableError(
            f"needs the generator {generator!r:.60}, which this release lacks: upgrade jaxsdmc"
        )
    seed = contents.array("seed", np.uint32, 2)
    if generator == RANDOM:
        return RandomNoise(dim, seed)
    bits = contents.fact("bits", int, range(31))
    if size % (1 << bits) or size >> bits < 2:
        raise malformed(f"its {size:,} paths are not whole replicates of {1 << bits:,}")
    if (left := contents.optional("left", np.floating, dim, None)) is None:
        return SobolNoise(dim, seed, bits, None)
    right = contents.optional("right", np.floating, left.shape[1], dim)
    if right is None and left.shape != (dim, dim):
        raise malformed(f"its rotation has shape {left.shape}")
    return SobolNoise(dim, seed, bits, Rotation(left, right))
