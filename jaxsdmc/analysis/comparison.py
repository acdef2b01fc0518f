"""What `compare` returns."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from jaxsdmc.analysis.angles import Angles
from jaxsdmc.analysis.tabular import Tabular
from jaxsdmc.core.estimate import Estimate, with_error
from jaxsdmc.core.method import Plan

_COLUMNS = {
    "variance": "variance",
    "variance_factor": "factor",
    "sampling_seconds": "sampling s",
    "planning_seconds": "planning s",
    "compiling_seconds": "compiling s",
    "efficiency": "efficiency",
}


@dataclass(frozen=True)
class Trial:
    """One method's run.

    Attributes:
        estimate: What `price` gives with this method, key and budget.
        plan: The method's plan.
        sampling_seconds: The time to sample, once compiled.
        planning_seconds: The time to plan, once compiled.
        compiling_seconds: What the first call took beyond these. It is 0 if nothing was compiled.
        plain: Plain sampling's run, against which this one is judged. `None` if this is that run.
    """

    estimate: Estimate
    plan: Plan
    sampling_seconds: float
    planning_seconds: float
    compiling_seconds: float
    plain: "Trial | None" = None

    @property
    def variance(self) -> float:
        """The variance per sample: the squared standard error times the number of samples."""
        return float(self.estimate.stderr) ** 2 * self.estimate.samples

    @property
    def variance_factor(self) -> float:
        """Plain sampling's variance per sample over this one's. NaN if plain's is not known."""
        return _ratio((self.plain or self).variance, self.variance)

    @property
    def efficiency(self) -> float:
        """Plain sampling's squared error times seconds, over this one's. Planning counts."""
        plain, own = (
            float(each.estimate.stderr) ** 2 * (each.sampling_seconds + each.planning_seconds)
            for each in (self.plain or self, self)
        )
        return _ratio(plain, own)


def _ratio(plain: float, own: float) -> float:
    if not (0 < plain < math.inf and own < math.inf):
        return math.nan
    return plain / own if own else math.inf


class Comparison(Tabular, Mapping[str, Trial]):
    """Each method's `Trial`, by name. It prints as a table."""

    def __init__(self, trials: dict[str, Trial]) -> None:
        self._trials = trials

    def __getitem__(self, name: str) -> Trial:
        return self._trials[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._trials)

    def __len__(self) -> int:
        return len(self._trials)

    def records(self) -> list[dict[str, Any]]:
        """A dict of plain Python values for each method, for `csv`, `json` or a data frame."""
        return [
            {
                "method": name,
                "value": float(trial.estimate.value),
                "stderr": float(trial.estimate.stderr),
                **{field: getattr(trial, field) for field in _COLUMNS},
                "bias": float(trial.estimate.bias),
                "samples": trial.estimate.samples,
                "evaluations": trial.estimate.evaluations,
                "converged": bool(trial.estimate.converged),
            }
            for name, trial in self.items()
        ]

    def angles(self) -> Angles:
        """The angles between the first directions of those methods that have any."""
        found = {name: trial.plan.directions for name, trial in self.items()}
        return Angles.between(
            [(name, rows[0]) for name, rows in found.items() if rows is not None and len(rows)]
        )

    def cells(self) -> list[list[str]]:
        return [["method", "value", *_COLUMNS.values()]] + [
            [each["method"], with_error(each["value"], each["stderr"])]
            + [_shown(field, each[field]) for field in _COLUMNS]
            for each in self.records()
        ]

    def notes(self) -> list[str]:
        reasons = {name: trial.estimate.reason for name, trial in self.items()}
        return [f"{name} did not converge: {why}" for name, why in reasons.items() if why]


def _shown(field: str, number: float) -> str:
    if math.isnan(number):
        return "-"
    if field.endswith("seconds"):
        return f"{number:.3f}"
    return f"{number:,.0f}" if 100 <= number < 1e6 else f"{number:.3g}"
