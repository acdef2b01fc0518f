"""Handing one host's estimate to the others, where each prices problems of its own."""

import json
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsdmc.core.estimate import Estimate
from jaxsdmc.runtime.fingerprints import fingerprint
from jaxsdmc.runtime.hosts import Hosts


def from_host(
    hosts: Hosts, rank: int, problem: PyTree, result: Callable[[], Estimate | None]
) -> Estimate | None:
    """The result of a run that only one of the hosts made, on all of them."""
    if len(hosts) == 1:
        return result()

    def encoded() -> bytes:
        estimate = jax.tree.map(np.ndarray.tolist, jax.tree.map(np.asarray, result()))
        return json.dumps(estimate and vars(estimate)).encode()

    hosts.agree(lambda: fingerprint("problem", problem))
    if (fields := json.loads(hosts.from_one(encoded, rank))) is None:
        return None
    for name in fields.keys() - {"samples", "evaluations", "method"}:
        fields[name] = np.asarray(fields[name])
    return Estimate(**fields)
