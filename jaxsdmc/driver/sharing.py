"""Handing one host's estimates to the others, where each prices problems of its own."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import PyTree

from jaxsdmc.core.estimate import Estimate
from jaxsdmc.runtime.fingerprints import fingerprint
from jaxsdmc.runtime.hosts import Hosts

T = TypeVar("T")


def from_host(hosts: Hosts, rank: int, problem: PyTree, result: Callable[[], T]) -> T:
    """The result of a run that only one of the hosts made, on all of them.

    It is an estimate or `None`, or lists and dictionaries of those.
    """
    if len(hosts) == 1:
        return result()
    hosts.agree(lambda: fingerprint("problem", problem))
    message = hosts.from_one(lambda: json.dumps(result(), default=_encoded).encode(), rank)
    return json.loads(message, object_hook=_decoded)


def _encoded(part: Any) -> Any:
    return {"Estimate": vars(part)} if isinstance(part, Estimate) else np.asarray(part).tolist()


def _decoded(part: dict[str, Any]) -> Any:
    if (fields := part.get("Estimate")) is None:
        return part
    for name in fields.keys() - {"samples", "evaluations", "method"}:
        fields[name] = np.asarray(fields[name])
    return Estimate(**fields)
