"""Interval arithmetic on a jaxpr, to prove that a divisor or a radicand is never 0."""

import math
from collections.abc import Callable, Sequence
from functools import reduce, singledispatch
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from jaxsdmc.tracing.equations import has_dtype

LEAST = math.ulp(0.0)
"""As a lower bound, it stands for "above 0"."""


class Range(NamedTuple):
    """Bounds on every entry of an array that is not NaN, in exact arithmetic.

    Attributes:
        low: A lower bound.
        high: An upper bound.
        one_signed: Each entry has the same sign (−, 0 or +) on all samples, as has a parameter of
            unknown sign times an exponential.
    """

    low: float = -math.inf
    high: float = math.inf
    one_signed: bool = False

    @classmethod
    def of(cls, array: Any) -> "Range":
        """The range of a NumPy array or a Python number. That of anything else is unbounded."""
        known = isinstance(array, int | float | np.ndarray | np.generic)
        if not known or np.asarray(array).dtype.kind not in "biuf" or not np.size(array):
            return cls()
        low, high = float(np.min(array)), float(np.max(array))
        return cls() if math.isnan(low) else cls(low, high)

    @property
    def avoids_zero(self) -> bool:
        return self.one_signed or self.low > 0 or self.high < 0

    def union(self, other: "Range") -> "Range":
        return Range(
            min(self.low, other.low),
            max(self.high, other.high),
            self.avoids_zero and other.avoids_zero,
        )

    def signs(self) -> "Range":
        """The range with only what it says about signs: each bound becomes 0 or infinite."""
        low = min(self.low, LEAST) if self.low >= 0 else -math.inf
        high = max(self.high, -LEAST) if self.high <= 0 else math.inf
        return self._replace(low=low, high=high)


ABOVE_ZERO = Range(low=LEAST)


@singledispatch
def leaf_ranges(tree: PyTree) -> list[Range]:
    """The range of each array in a pytree. A class that knows those of its own registers here."""
    if eqx.is_array(tree):
        return [Range()]
    children = jax.tree.leaves(tree, is_leaf=lambda node: node is not tree)
    return [each for child in children if child is not tree for each in leaf_ranges(child)]


def result_range(eqn: core.JaxprEqn, inputs: Sequence[Range]) -> Range:
    """The range of a primitive's results, given those of its inputs."""
    name, first = eqn.primitive.name, inputs[0] if inputs else Range()
    if not eqn.outvars or not has_dtype(eqn.outvars[0], np.floating):
        return Range()
    if name == "mul" and eqn.invars[0] is eqn.invars[1]:
        return _power(first, 2)
    if name == "integer_pow":
        return _power(first, eqn.params["y"])
    if name in _INCREASING:
        return _increasing(first, *_INCREASING[name])
    return _RULES[name](*inputs) if name in _RULES else Range()


def _negative(x: Range) -> Range:
    return Range(-x.high, -x.low, x.one_signed)


def _sum(x: Range, y: Range) -> Range:
    low, high = x.low + y.low, x.high + y.high
    if math.isnan(low) or math.isnan(high):
        return Range()
    alike = min(x.low, y.low) >= 0 or max(x.high, y.high) <= 0
    return Range(
        LEAST if low == 2 * LEAST else low, high, alike and x.avoids_zero and y.avoids_zero
    )


def _total(x: Range) -> Range:
    """The range of a sum of any number of entries."""
    signs = x.signs()
    return Range(signs.low, signs.high, _sum(x, x).one_signed)


def _product(x: Range, y: Range) -> Range:
    def times(a: float, b: float) -> float:
        if not (a and b):
            return 0.0
        vanishing = LEAST in (abs(a), abs(b)) and math.isfinite(a * b)
        return math.copysign(LEAST if vanishing else max(abs(a * b), LEAST), a * b)

    corners = [times(a, b) for a in x[:2] for b in y[:2]]
    return Range(min(corners), max(corners), x.avoids_zero and y.avoids_zero)


def _reciprocal(x: Range) -> Range:
    if x.high <= 0 and x.low < 0:
        return _negative(_reciprocal(_negative(x)))
    if x.low < 0 or x.high <= 0:
        return Range(one_signed=x.one_signed)
    return Range(max(1 / x.high, LEAST), 1 / x.low if x.low else math.inf)


def _magnitude(x: Range) -> Range:
    return Range(max(x.low, -x.high, 0.0), max(-x.low, x.high), x.one_signed)


def _power(x: Range, exponent: int) -> Range:
    if exponent < 0:
        return _reciprocal(_power(x, -exponent))
    base = x if exponent % 2 else _magnitude(x)
    return reduce(_product, [base] * exponent, Range(1.0, 1.0, True))


def _of_powers(x: Range, *_: Range) -> Range:
    """The range of products or real powers of entries, which are positive where `x` is."""
    if x.low >= 0:
        return Range(LEAST if x.low > 0 else 0.0, math.inf, x.one_signed)
    return Range(one_signed=x.one_signed)


def _root(x: Range) -> Range:
    low = x.low if x.low == LEAST else math.sqrt(max(x.low, 0.0))
    return Range(low, math.sqrt(max(x.high, 0.0)), x.one_signed)


def _increasing(x: Range, fn: Callable[[Any], Any], floor: float) -> Range:
    with np.errstate(all="ignore"):
        low, high = (float(fn(np.float64(end))) for end in x[:2])
    return Range(max(floor, low), math.inf if math.isnan(high) else max(floor, high))


def _same(x: Range, *_: Range) -> Range:
    return x


def _any_of(*inputs: Range) -> Range:
    return reduce(Range.union, inputs)


def _larger(x: Range, y: Range) -> Range:
    return Range(max(x.low, y.low), max(x.high, y.high), _sum(x, y).one_signed)


def _smaller(x: Range, y: Range) -> Range:
    return _negative(_larger(_negative(x), _negative(y)))


# fmt: off
_RULES: dict[str, Callable[..., Range]] = {
    **dict.fromkeys(
        ("broadcast_in_dim", "convert_element_type", "copy", "copy_p", "cummax", "cummin",
         "dynamic_slice", "gather", "reduce_max", "reduce_min", "reshape", "rev", "slice", "split",
         "squeeze", "stop_gradient", "tile", "transpose", "unstack"), _same),
    **dict.fromkeys(("concatenate", "pad", "sort", "stack"), _any_of),
    **dict.fromkeys(("add", "add_any"), _sum),
    **dict.fromkeys(("cumsum", "reduce_sum"), _total),
    **dict.fromkeys(("cos", "sin"), lambda x: Range(-1.0, 1.0)),
    **dict.fromkeys(("cumprod", "pow", "reduce_prod"), _of_powers),
    "abs": _magnitude,
    "clamp": lambda low, x, high: _smaller(_larger(low, x), high),
    "cosh": lambda x: Range(low=1.0),
    "div": lambda x, y: _product(x, _reciprocal(y)),
    "dot_general": lambda x, y: _total(_product(x, y)),
    "dynamic_update_slice": lambda x, update, *_: x.union(update),
    "max": _larger,
    "min": _smaller,
    "mul": _product,
    "neg": _negative,
    "rsqrt": lambda x: _reciprocal(_root(x)),
    "scatter": lambda x, _, update: x.union(update),
    "select_n": lambda _, *cases: _any_of(*cases),
    "sqrt": _root,
    "square": lambda x: _power(x, 2),
    "sub": lambda x, y: _sum(x, _negative(y)),
}
# fmt: on

# Increasing functions, each with a lower bound on its values.
_INCREASING: dict[str, tuple[Callable[[Any], Any], float]] = {
    "atan": (np.arctan, -math.pi / 2),
    "erf": (math.erf, -1.0),
    "exp": (np.exp, LEAST),
    "exp2": (np.exp2, LEAST),
    "expm1": (np.expm1, -1.0),
    "log": (lambda x: -math.inf if x <= LEAST else np.log(x), -math.inf),
    "log1p": (np.log1p, -math.inf),
    "logistic": (lambda x: 1 / (1 + np.exp(-x)), LEAST),
    "tanh": (np.tanh, -1.0),
}
