"""One compiled function over many jobs."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree, Shaped

from jaxsdmc.numerics.compiling import Compiled

T = TypeVar("T")

Devices = jax.Device | Sequence[jax.Device] | None


def spread(
    fn: Compiled[T],
    arguments: tuple[PyTree, ...],
    jobs: Shaped[np.ndarray, "jobs ..."],
    devices: Devices = None,
) -> T:
    """`fn(*arguments, job)` for each row of `jobs`, stacked as NumPy arrays on every host."""
    results = [fn(*arguments, job) for job in jobs]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
