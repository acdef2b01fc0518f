"""Error against work."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

import jaxsdmc as sd
from jaxsdmc.plots.canvas import Axes, labelled

_WORK = {"samples": "samples", "seconds": "seconds to plan and sample, once compiled"}
_MARKERS = "osD^vP*X"


def convergence(
    comparisons: sd.Comparison | Sequence[sd.Comparison],
    *,
    work: Literal["seconds", "samples"] = "seconds",
    ax: Axes | None = None,
) -> Axes:
    """Each method's standard error against its work, on logarithmic axes.

    Args:
        comparisons: What `compare` returned at each of several budgets.
        work: What to measure along the horizontal axis.
    """
    if work not in _WORK:
        raise ValueError(f"work must be 'seconds' or 'samples', but is {work!r}")
    runs = [comparisons] if isinstance(comparisons, Mapping) else list(comparisons)
    if not runs or not all(isinstance(each, sd.Comparison) for each in runs):
        raise ValueError("comparisons must be a list of what sd.compare returns, and not be empty")
    curves: dict[str, list[tuple[float, float]]] = {}
    for run in sorted(runs, key=lambda run: run.records()[0]["samples"]):
        for record in run.records():
            seconds = record["planning_seconds"] + record["sampling_seconds"]
            spent = seconds if work == "seconds" else record["samples"]
            curves.setdefault(record["method"], []).append((spent, record["stderr"]))

    ax = labelled(ax, _WORK[work], "standard error")
    ax.set(xscale="log", yscale="log")
    for place, (name, points) in enumerate(curves.items()):
        spent, errors = np.transpose(points)
        errors = np.where((errors > 0) & (errors < np.inf), errors, np.nan)
        ax.plot(spent, errors, marker=_MARKERS[place % len(_MARKERS)], markersize=4, label=name)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
