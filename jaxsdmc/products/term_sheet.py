"""The commonest products on one asset, as arrays over one list of dates.

To compiled code a call and a put, or 12 fixings and 13, are different programs. On a term sheet
they are different numbers.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.dates import Dates, is_after, timeline
from jaxsdmc.core.product import Product
from jaxsdmc.products.asian import Asian
from jaxsdmc.products.barrier import Barrier
from jaxsdmc.products.digital import Digital
from jaxsdmc.products.european import European

_NEVER = Dates(())


class Exercise(NamedTuple):
    """The gain is `sign · (average − strike)`, or with no strike `sign · (final − average)`.

    Attributes:
        sign: 1 for a call, and −1 for a put.
        weights: Each date's share of the average. With `None` the average is the final price.
        past: What the past fixings add to the average.
        geometric: Whether `weights` and `past` apply to logarithms.
        cash: What is paid where the gain is at least 0. With `None`, the gain itself.
    """

    sign: Float[np.ndarray, ""]
    strike: Float[np.ndarray, ""] | None
    weights: Float[np.ndarray, " dates"] | None = None
    past: Float[np.ndarray, ""] | None = None
    geometric: bool = False
    cash: Float[np.ndarray, ""] | None = None


class TermSheet(NamedTuple):
    """An option that is paid on the last of `times`, and its barrier, if it has one."""

    times: Float[np.ndarray, " dates"]
    exercise: Exercise
    barrier: Barrier | None
    watched: Bool[np.ndarray, " dates"]


def term_sheet(product: Product, times: Float[np.ndarray, " dates"]) -> TermSheet | None:
    """The product on `times`, which include its own dates, or `None` if it has no such form."""
    # Types are compared exactly, since a subclass may pay something else.
    barrier = product if type(product) is Barrier else None
    option = product if barrier is None else barrier.product
    monitoring = _NEVER if barrier is None else barrier.monitoring
    if not isinstance(monitoring, Dates):
        return None
    # A known average stays a constant. As weights of 0 on the path it would pass for random.
    if type(option) is Asian and len(timeline(option.times)):
        exercise = _averaged(option, times)
    elif type(option) is European or type(option) is Digital:
        exercise = Exercise(_sign(option.kind), option.strike, cash=getattr(option, "cash", None))
    else:
        return None
    return TermSheet(times, exercise, barrier, occurrences(monitoring, times) > 0)


def dates_of(product: Product) -> Float[np.ndarray, " dates"]:
    """A product's distinct dates, with today among them if the product looks at it."""
    found = jax.tree.leaves(product, is_leaf=lambda node: isinstance(node, Dates))
    dates = [each for each in found if isinstance(each, Dates)]
    today = any(not is_after(each.values[0], 0.0) for each in dates if len(each))
    return np.append(np.zeros(int(today)), timeline(dates))


def occurrences(dates: Dates, times: Float[np.ndarray, " dates"]) -> np.ndarray:
    """How many of `dates` fall on each of `times`."""
    nearest = np.searchsorted((times[:-1] + times[1:]) / 2, np.asarray(dates))
    return np.bincount(nearest, minlength=len(times))


def _averaged(option: Asian, times: Float[np.ndarray, " dates"]) -> Exercise:
    geometric = option.average == "geometric"
    count = len(option.times) + len(option.past_fixings)
    past = np.log(option.past_fixings) if geometric else option.past_fixings
    weights = occurrences(option.times, times) / count
    return Exercise(
        _sign(option.kind), option.strike, weights, np.asarray(past.sum() / count), geometric
    )


def _sign(kind: str) -> Float[np.ndarray, ""]:
    return np.asarray(1.0 if kind == "call" else -1.0)
