"""Targets for the standard errors of named Greeks, and the further runs that meet them."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from jaxsdmc.core.checks import one_of, require_concrete
from jaxsdmc.core.claim import has_open_steps
from jaxsdmc.core.estimate import Estimate, Status
from jaxsdmc.driver.budget import Budget, checked_tolerance
from jaxsdmc.greeks.result import NAMES, Greeks
from jaxsdmc.greeks.selection import EstimatorSelection
from jaxsdmc.stepping.selection import room_to_halve

_BIASED = Status.BIASED.value
_MOST_GROWTH = 16
_FASTEST = 1.5  # no error falls faster than `samples` to minus this power (Owen, 1997)


class Targets(NamedTuple):
    """A standard error for each of some named Greeks, and the most samples to spend on each."""

    errors: Mapping[str, float]
    most: int = 0

    @classmethod
    def checked(cls, errors: Mapping[str, float] | None, most: int) -> Self:
        if not isinstance(errors, Mapping | None):
            raise ValueError(
                f'targets must give a standard error for each Greek, as {{"delta": 1e-4}} does, '
                f"but is {errors!r}"
            )
        names = {
            one_of("a name in targets", name, *NAMES): tol for name, tol in (errors or {}).items()
        }
        tols = {name: checked_tolerance(f"targets[{name!r}]", tol) for name, tol in names.items()}
        return cls({name: tol for name, tol in tols.items() if tol is not None}, most)

    def require_concrete(self, *arguments: Any) -> None:
        if self.errors:
            require_concrete(
                "targets need concrete numbers, since the sample count sets a shape: under jit or "
                "vmap give samples instead",
                *arguments,
            )


def on_target(
    found: Greeks,
    targets: Targets,
    again: Callable[[Collection[str], int, int], Greeks],
    selection: EstimatorSelection,
    has_fixed_steps: bool,
) -> Greeks:
    """`found`, with each Greek that misses its target estimated again, until it is met or hopeless.

    `again(names, samples, halvings)` gives these Greeks on more samples, and on time steps that are
    halved so many times. A Greek that stays off its target is marked as not converged.
    """
    claim, samples, halvings = selection.problem.fixed, found.price.samples, 0
    room = room_to_halve(claim) if has_open_steps(claim) and not has_fixed_steps else 0
    budgets = {
        name: Budget(None, tol, None, max(targets.most, 2))
        for name, tol in targets.errors.items()
        if getattr(found, name) is not None
    }
    while True:
        most = targets.most >> halvings
        growths = {n: _growth(getattr(found, n), b, most / samples) for n, b in budgets.items()}
        short = [name for name, growth in growths.items() if growth > 1]
        may_halve = halvings < room and 2 * samples <= most
        biased = [n for n in budgets if may_halve and np.any(getattr(found, n).status == _BIASED)]
        if not short and not biased:
            return replace(found, **{n: b.judged(getattr(found, n)) for n, b in budgets.items()})
        if biased:
            halvings += 1
        else:
            samples *= min(growths[name] for name in short)
        better = again(names := biased or short, samples, halvings)
        found = replace(found, **{name: getattr(better, name) for name in names})


def _growth(estimate: Estimate, budget: Budget, room: float) -> int:
    """By what power of two the samples should grow: 1 if they do not need to, or cannot."""
    shortfall = budget.shortfall(estimate)
    if shortfall <= 1 or room < 2 or np.inf > shortfall > room**_FASTEST:
        return 1
    # Each run begins afresh, so it aims between the rates of Sobol points and of independent ones.
    wanted = 2 ** np.ceil(np.log2(min(shortfall**1.5, _MOST_GROWTH)))
    return int(min(wanted, 2 ** np.floor(np.log2(room))))
