"""Input validation: `ValueError` where a value is concrete, and a flag where it is traced."""

import datetime
import math
import operator
from collections.abc import Callable, Collection, Iterator
from dataclasses import fields
from functools import reduce
from types import MethodType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.derivatives import refuse_past
from jaxsdmc.numerics.tracers import is_traced, on_host
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.ranges import Range, leaf_ranges

T = TypeVar("T")

Numbers = Any
"""A number, a (nested) list of numbers, or a NumPy or JAX array."""

_ON_THE_HOST = frozenset({"check", "dim", "prepare", "refine", "requirements", "requirements_as"})
_RANKS = ("a number", "a list of numbers", "a matrix")
_PER_YEAR = ' / np.timedelta64(365, "D")'


class Domain(NamedTuple):
    """The values that a parameter may take. They are always finite."""

    words: str
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = True
    is_correlation: bool = False  # a matrix with this domain is a correlation matrix

    def contains(self, x: Float[Array, "..."]) -> Bool[Array, "..."]:
        above = x >= self.low if self.includes_low else x > self.low
        return above & (x <= self.high) & (abs(x) < math.inf)

    @property
    def range(self) -> Range:
        low = self.low if self.includes_low else math.nextafter(self.low, math.inf)
        return Range(low, self.high)


REAL = Domain("finite")
POSITIVE = Domain("positive and finite", low=0.0, includes_low=False)
NON_NEGATIVE = Domain("finite and at least 0", low=0.0)
CORRELATION = Domain("between -1 and 1", low=-1.0, high=1.0)


class Requirement(NamedTuple):
    """A condition on parameters, and the error message if it fails."""

    holds: Bool[Array, ""]
    complaint: Callable[[], str]


def within(domain: Domain, name: str, value: Float[Array, "..."]) -> Requirement:
    inside = domain.contains(value)

    def complaint() -> str:
        index = np.argwhere(~np.asarray(inside))[0]
        where = f"{name}{index.tolist()}" if index.size else name
        return f"{where} must be {domain.words}, but is {value[tuple(index)]:g}"

    return Requirement(inside.all(), complaint)


def require(domain: Domain, name: str, value: Float[np.ndarray, "..."]) -> None:
    """Raise `ValueError` unless a concrete value is in the domain."""
    requirement = within(domain, name, value)
    if not requirement.holds:
        raise ValueError(requirement.complaint())


class Checked(eqx.Module):
    """A pytree whose numbers are checked when it is built, and again at each call."""

    domains: ClassVar[dict[str, Domain]] = {}
    """The domain of each numeric field. One that is not named here must be finite."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            """Equinox makes a pytree of each method that is looked up, which these do not need."""
            found = object.__getattribute__(self, name)
            is_plain = type(found) is not MethodType or name in _ON_THE_HOST
            return found if is_plain else super().__getattribute__(name)

    def requirements(self) -> Iterator[Requirement]:
        """Override this, and extend it, for conditions that tie fields together."""
        for field in fields(self):
            value = getattr(self, field.name)
            if field.metadata.get("static"):
                continue
            if isinstance(value, float) or eqx.is_inexact_array(value):
                value = xp.asarray(value)
                yield within(self.domains.get(field.name, REAL), field.name, value)
            elif isinstance(value, Checked):
                yield from value.requirements_as(field.name, self.domains.get(field.name, REAL))

    def requirements_as(self, name: str, domain: Domain) -> Iterator[Requirement]:
        """The requirements when this is another object's field, with the given domain."""
        return self.requirements()

    def check(self) -> Bool[Array, ""]:
        """Raise `ValueError` if a concrete requirement fails. Return whether traced ones hold."""
        traced = []
        for requirement in self.requirements():
            if is_traced(requirement.holds):
                traced.append(requirement.holds)
            elif not requirement.holds:
                raise ValueError(f"{type(self).__name__}: {requirement.complaint()}")
        return reduce(operator.and_, traced, np.True_)

    def __check_init__(self) -> None:
        self.check()


def domains_of(tree: Any, inherited: Domain = REAL) -> list[Domain]:
    """The domain of each float array in `tree`, in the order of its leaves."""
    found = []
    children = jax.tree.leaves_with_path(tree, lambda x: x is not tree and isinstance(x, Checked))
    declared = tree.domains if isinstance(tree, Checked) else {}
    for path, child in children:
        domain = declared.get(jax.tree_util.keystr(path[:1]).removeprefix("."), inherited)
        if isinstance(child, Checked):
            found += domains_of(child, domain)
        elif eqx.is_inexact_array(child):
            found.append(domain)
    return found


@leaf_ranges.register
def _ranges_in_domains(tree: Checked) -> list[Range]:
    domains, undeclared = iter(domains_of(tree)), leaf_ranges.dispatch(object)(tree)
    arrays = jax.tree.leaves(eqx.filter(tree, eqx.is_array))
    declared = [next(domains) if eqx.is_inexact_array(each) else REAL for each in arrays]
    return [b if a == REAL else a.range for a, b in zip(declared, undeclared, strict=True)]


def numbers(name: str, value: Numbers, ranks: Collection[int] = (0,)) -> Float[Array, "..."]:
    """`value` as an array of floats with one of the given numbers of axes."""
    allowed = " or ".join(_RANKS[rank] for rank in ranks)
    try:
        array = xp.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    # NumPy counts timedelta64 among the integers, and drops a unit or a mask without a word.
    is_real = any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.integer, jnp.floating))
    if not is_real or array.dtype.kind == "m" or _is_more_than_numbers(value):
        raise ValueError(f"{name} must be {allowed}, but is {value!r}{_how_to_convert(value)}")
    if array.ndim not in ranks:
        raise ValueError(f"{name} must be {allowed}, but has shape {array.shape}")
    return array.astype(float_dtype() if is_traced(array) else np.float64)


def _is_more_than_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_is_more_than_numbers(each) for each in value if type(each) is not float)
    return _has_unit(value) or np.ma.is_masked(value)


def _has_unit(value: Any) -> bool:
    """Whether it is a quantity, such as one of Pint or Astropy."""
    names = [name for name in ("unit", "units") if hasattr(type(value), name)]
    return any(getattr(value, name) is not None for name in names)


def _how_to_convert(value: Any) -> str:
    """A hint for dates, durations and units. Only the caller knows today and the day count."""
    try:
        entries = [*np.ravel(value)]
    except (TypeError, ValueError):
        entries = jax.tree.leaves(value)
    if any(isinstance(each, np.timedelta64 | datetime.timedelta) for each in entries):
        elapsed = 'np.asarray(durations, "m8[s]")'
        return f". Times are in years: for Actual/365, pass {elapsed}{_PER_YEAR}"
    if any(isinstance(each, np.datetime64 | datetime.date) for each in entries):
        elapsed = '(np.asarray(dates, "M8[s]") - np.datetime64(today))'
        return f". Times are in years from today: for Actual/365, pass {elapsed}{_PER_YEAR}"
    if any(map(_has_unit, jax.tree.leaves(value))):
        return ". Pass its magnitude without the unit, and a time in years"
    return ""


def as_arrays(tree: T) -> T:
    """A user's pytree, with its Python floats and concrete JAX arrays as NumPy arrays."""
    return on_host(tree)


def without_times(name: str, tree: T) -> T:
    """`tree`, after checking that it has no NumPy dates or durations, which JAX cannot take."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "mM":
            raise ValueError(f"{name} must hold numbers, but has {leaf!r}{_how_to_convert(leaf)}")
    return tree


def finite_numbers(name: str, value: Numbers, ranks: Collection[int]) -> Float[Array, "..."]:
    """`numbers`, checked to be finite. It is for values that are no field of a `Checked`."""
    array = numbers(name, value, ranks)
    if not is_traced(array):
        require(REAL, name, array)
    return array


def optional(convert: Callable[[Any], T]) -> Callable[[Any], T | None]:
    """A field's converter that also accepts `None`."""
    return lambda value: None if value is None else convert(value)


def optional_numbers(
    name: str, value: Numbers, ranks: Collection[int] = (0,)
) -> Float[Array, "..."] | None:
    return None if value is None else numbers(name, value, ranks)


def whole(name: str, value: Any, least: int = 1) -> int:
    """`value` as an `int`. A whole float, such as `1e6`, is accepted."""
    if isinstance(value, jax.core.Tracer):
        raise ValueError(f"{name} sets a shape, so it must be concrete: make it a static argument")
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "iuf" or not (least <= number < math.inf):
        raise ValueError(f"{name} must be a whole number, at least {least}, but is {value!r}")
    if number % 1:
        raise ValueError(f"{name} must be a whole number, but is {value!r}")
    return int(number)


def require_concrete(complaint: str, *trees: Any) -> None:
    """Raise `ValueError` under `jit`, `vmap` or `grad`."""
    if is_traced(trees):
        raise ValueError(complaint)


def refuse_derivatives(complaint: str, results: T, parameters: list[Array]) -> T:
    """`results`, which raise `ValueError` if they are differentiated in `parameters`."""
    if not (traced := list(filter(is_traced, parameters))):
        return results
    one = refuse_past(0, traced, complaint)
    return jax.tree.map(lambda x: x * one if x.dtype == one.dtype else x, results)


def one_of(name: str, value: Any, *choices: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, but is {value!r}")
    return value


def instance(name: str, value: Any, kind: type, example: str) -> Any:
    if not isinstance(value, kind):
        shown = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise ValueError(f"{name} must be a {kind.__name__}, such as {example}, but is {shown}")
    return value


def optional_optimizer(value: Any) -> Any:
    if value is not None and not all(hasattr(value, part) for part in ("init", "update")):
        raise ValueError(
            f"optimizer must be one of optax's, such as optax.adam(0.02), but is {value!r}"
        )
    return value
