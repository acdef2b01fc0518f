"""Dates, and how a product's dates become positions on one timeline."""

from dataclasses import dataclass
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxsdmc.core.checks import (
    NON_NEGATIVE,
    POSITIVE,
    Numbers,
    numbers,
    require,
    require_concrete,
    whole,
)
from jaxsdmc.core.trees import map_parts, parts

T = TypeVar("T")

TOLERANCE = 2e-7
"""Times this close, relative to a year or more, are one date: 6 seconds, or a float32 rounding."""

_COARSEST = 8  # steps to the last date, before any is halved
_OPENING = 64  # steps to a last date within four years


@jax.tree_util.register_static
@dataclass(frozen=True, init=False, repr=False, eq=False)
class Dates:
    """One time or an increasing list of them, in years from today.

    Dates are no leaves of a pytree, so they stay concrete under `jit`, `vmap` and `grad`. Any
    field of a product that holds `Dates` is put on the timeline.
    """

    values: tuple[Any, ...]
    single: bool

    def __init__(
        self, times: Numbers, name: str = "times", ranks: tuple[int, ...] = (0, 1)
    ) -> None:
        require_concrete(
            f"{name} must be concrete, since dates fix the layout of the simulation: build "
            "them with sd.grid or NumPy, outside jit, vmap and grad",
            times,
        )
        array = np.asarray(numbers(name, times, ranks))
        require(NON_NEGATIVE, name, array)
        if array.ndim and len(late := np.flatnonzero(np.diff(array) <= 0)):
            i = late[0]
            raise ValueError(
                f"{name} must increase, but {name}[{i + 1}] = {array[i + 1]:g} follows {array[i]:g}"
            )
        self._fill(array)

    def _fill(self, array: np.ndarray) -> Self:
        object.__setattr__(self, "values", tuple(array.reshape(-1).tolist()))
        object.__setattr__(self, "single", array.ndim == 0)
        return self

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.values[0] if self.single else self.values, dtype)

    def __getitem__(self, index: Any) -> Self:
        return object.__new__(type(self))._fill(np.array(self.values)[index])

    def __len__(self) -> int:
        return len(self.values)

    def __float__(self) -> float:
        return float(np.asarray(self))

    def __eq__(self, other: Any) -> bool:
        if isinstance(other, Dates):
            return type(self) is type(other) and vars(self) == vars(other)
        return bool(np.array_equal(self, other))

    def __hash__(self) -> int:
        return hash(self.values[0] if self.single else self.values)

    def __repr__(self) -> str:
        return np.array2string(np.asarray(self), separator=", ", threshold=6, edgeitems=2)


@jax.tree_util.register_static
class Slots(Dates):
    """Dates as positions on a timeline: 0 is today, and `k` the end of step `k`.

    A product holds these in place of its dates while it is simulated, which is why moving a date
    compiles nothing.
    """

    def __init__(self, positions: np.ndarray) -> None:
        self._fill(np.asarray(positions, int))


def grid(maturity: float, n: int) -> Float[np.ndarray, " n"]:
    """`n` equally spaced times: the first after 0, and the last at `maturity`."""
    last = float(Dates(maturity, "maturity", (0,)))
    require(POSITIVE, "maturity", np.asarray(last))
    count = whole("n", n)
    return last * (np.arange(1, count + 1) / count)


def is_after(time: Any, other: Any) -> Any:
    """Whether `time` is a later date than `other`, and not the same one rounded differently."""
    return time > other + TOLERANCE * np.maximum(other, 1.0)


def timeline(tree: PyTree) -> Float[np.ndarray, " steps"]:
    """The distinct times after today among all the dates in `tree`."""
    found = [dates.values for dates in parts(tree, Dates)]
    times = np.unique(np.concatenate([(0.0,), *found]))
    return times[1:][is_after(times[1:], times[:-1])]


def divided(times: Float[np.ndarray, " dates"], steps: int) -> Float[np.ndarray, " steps"]:
    """`times`, with each gap cut evenly so that no step is longer than the last time / `steps`."""
    if not len(times):
        return times
    gaps = np.diff(times, prepend=0.0)
    return cut(times, np.ceil((gaps / times[-1] - TOLERANCE) * steps).clip(1).astype(int))


def cut(times: Float[np.ndarray, " dates"], parts: Any) -> Float[np.ndarray, " steps"]:
    """`times`, with each gap cut into so many equal parts: one count, or one for each gap."""
    ends = np.append(0, np.cumsum(np.broadcast_to(parts, times.shape)))
    return np.interp(np.arange(1, ends[-1] + 1), ends, np.append(0.0, times))


def opening_timeline(times: Float[np.ndarray, " dates"]) -> Float[np.ndarray, " steps"]:
    """The steps to try first, from the dates alone. Each has been halved, so bias can be measured.

    There are at least 64, and twice as many for each fourfold of the last date past one year.
    """
    if not len(times):
        return times
    wanted = _OPENING << int(np.log2(max(times[-1], 1.0)) / 2)
    coarse = divided(times, _COARSEST)
    return cut(coarse, 1 << max(int(np.ceil(np.log2(wanted / len(coarse)))), 1))


def placed(tree: T, times: Float[np.ndarray, " steps"]) -> T:
    """`tree` with each of its dates replaced by its slots on the timeline `times`."""
    known = np.append(0.0, times)
    midpoints = (known[:-1] + known[1:]) / 2
    return map_parts(lambda each: Slots(np.searchsorted(midpoints, np.asarray(each))), Dates, tree)


class Continuously(eqx.Module):
    """Every moment from today until a date. A product that holds this may use a `Bridge`."""

    until: Dates

    def __init__(self, until: Numbers) -> None:
        self.until = Dates(until, "until", (0,))

    @property
    def dates(self) -> Slots:
        """While the product is simulated: today, and every time of the path up to `until`."""
        return Slots(np.arange(int(np.asarray(self.until)) + 1))

    def __repr__(self) -> str:
        return "'continuous'"
