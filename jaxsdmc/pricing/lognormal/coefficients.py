"""From a term sheet to a kernel's arrays, in NumPy."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.models.black_scholes import BlackScholes
from jaxsdmc.models.curve import Curve
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.linalg import principal_directions, unit
from jaxsdmc.pricing.lognormal.integrands import Integrated, StoppedAtHit
from jaxsdmc.products.padding import SIZES
from jaxsdmc.products.term_sheet import TermSheet, dates_of, term_sheet

_SMALLEST = 16  # below this, a smaller kernel saves less than it costs to compile
_NUDGE = 0.02  # each step's least share of the direction, so that the slopes increase
_DISTANT = 0.5  # deviations; nearer than this, a knock-out is a small part of the plain option
_NO_DEVIATION = 1e-15  # at maturity, where Black's formula is the payoff
_DEVIATIONS = (1e-6, 4.0)  # of the log price; outside these, exponentials need more care

Path = Float[np.ndarray, " dates"]


class _Law(NamedTuple):
    """The model on a term sheet's dates: `log S = origin + z @ steps`."""

    origin: Path
    steps: Float[np.ndarray, "dates dates"]
    discounts: Path

    @classmethod
    def of(cls, model: Any, times: Path) -> "_Law":
        deviations = model.vol * np.sqrt(np.diff(times, prepend=0.0))
        return cls(
            np.log(model.spot) + (model.rate - model.dividend - model.vol**2 / 2) * times,
            np.triu(np.ones((len(times),) * 2)) * deviations[:, None],
            np.exp(-model.rate * times),
        )

    def along(self, direction: Path) -> tuple[Path, Float[np.ndarray, "dates-1 dates"]]:
        """The slopes on a direction, and the loadings on the principal components of the rest."""
        if len(direction) == 1:
            return self.steps[0], self.steps[:0]
        direction = unit(np.maximum(direction / direction[np.abs(direction).argmax()], _NUDGE))
        slopes = direction @ self.steps
        rest = self.steps - np.outer(direction, slopes)
        return slopes, principal_directions(rest.T, len(slopes) - 1) @ rest / slopes


def lognormal(model: Model, product: Product) -> AbstractIntegrand | None:
    """The problem in this form, if it has it. All its numbers must be concrete."""
    if type(model) is not BlackScholes or model.spot.ndim:
        return None
    if any(isinstance(term, Curve) for term in (model.rate, model.vol, model.dividend)):
        return None
    times = dates_of(product)
    if not 0 < len(times) <= SIZES[-1]:
        return None
    first, last = model.vol * np.sqrt(times[[0, -1]])
    sheet = term_sheet(product, times) if _DEVIATIONS[0] < first <= last < _DEVIATIONS[1] else None
    if sheet is None or sheet.exercise.geometric:
        return None
    weights, constant = _gain(sheet)
    # By Descartes' rule, the gain crosses 0 at most as often as its coefficients change sign.
    signs = np.sign(np.append(constant, weights))
    if not weights.any() or np.count_nonzero(np.diff(signs[signs != 0])) > 1:
        return None
    law = _Law.of(model, times)
    size = next(size for size in SIZES if size >= max(len(times), _SMALLEST))
    if _must_come_back(law, sheet):
        return _stopped(law, sheet, size)
    return _integrated(law, sheet, size, weights, constant)


def _gain(sheet: TermSheet) -> tuple[Path, float]:
    sign, strike, weights, past, _, _ = sheet.exercise
    final = 1.0 * (sheet.times == sheet.times[-1])
    weights, known = (final, 0.0) if weights is None or past is None else (weights, float(past))
    if strike is None:
        return sign * (final - weights), -sign * known
    return sign * weights, sign * (known - strike)


def _must_come_back(law: _Law, sheet: TermSheet) -> bool:
    """Whether the barrier matters only on rare paths, which move away from the money and return."""
    times, (sign, strike, weights, *_), barrier, _ = sheet
    if barrier is None or weights is not None or len(times) == 1 or strike is None or strike <= 0:
        return False
    away, towards = (barrier.upper, barrier.lower) if sign < 0 else (barrier.lower, barrier.upper)
    if away is None or away <= 0 or towards is not None:
        return False
    distance = (sign * (law.origin[[0, -1]] - np.log(away))).min() / np.linalg.norm(
        law.steps[:, -1]
    )
    return barrier.knock == "in" or distance > _DISTANT


def _integrated(
    law: _Law, sheet: TermSheet, size: int, weights: Path, constant: float
) -> Integrated:
    times, exercise, barrier, _ = sheet
    slopes, loadings = law.along(law.steps @ (weights * np.exp(law.origin)))
    averaged = bool(weights[:-1].any())
    read = np.append(weights, np.zeros(size - len(times))) if averaged else weights[-1]
    gain = np.append(read, constant)
    amount = gain if exercise.cash is None else np.append(0 * read, exercise.cash)
    # With no average, a missing barrier costs next to nothing, and saves a kernel.
    watches = barrier is not None or not averaged
    return Integrated(
        dim=size,
        origin=_filled(law.origin, size),
        slopes=_filled(slopes, size),
        loadings=_square(loadings, size, first=0),
        gain=_working(gain),
        amount=_working(amount * law.discounts[-1]),
        limits=_filled(_limits(sheet, law.origin, slopes), size) if watches else None,
        rebates=_rebates(sheet, law.discounts, size),
        knock_in=np.asarray(barrier is not None and barrier.knock == "in"),
        exact=np.asarray(len(times) == 1),
    )


def _stopped(law: _Law, sheet: TermSheet, size: int) -> StoppedAtHit:
    times, (sign, strike, _, _, _, cash), barrier, _ = sheet
    assert barrier is not None
    assert strike is not None
    deviations = np.diag(law.steps)
    # An early hit leaves more time to come back, so early steps count for more.
    slopes, loadings = law.along(deviations * (1 - np.append(0.0, times[:-1]) / times[-1]))
    lower, upper = _limits(sheet, law.origin, slopes)
    left = np.append(np.cumsum(deviations[::-1] ** 2)[::-1], 0.0)  # from today, and each date
    forwards, ahead = law.origin[-1] + left / 2, np.maximum(np.sqrt(left), _NO_DEVIATION)
    paid = law.discounts[-1] * np.array((sign, -sign * strike) if cash is None else (0.0, cash))
    knock_in = barrier.knock == "in"
    sure = law.discounts[-1] * knock_in
    rebates = np.append(np.full(size, -sure) if knock_in else _filled(law.discounts, size), sure)
    return StoppedAtHit(
        dim=size,
        forwards=_filled(forwards[1:], size),
        slopes=_filled(-sign * slopes, size),
        loadings=_square(loadings, size, first=1),
        limits=_filled(upper if sign < 0 else -lower, size),
        deviations=_filled(ahead[1:], size),
        rebates=_working(rebates * (barrier.rebate or 0.0)),
        today=_working(np.array([forwards[0], ahead[0]])),
        terms=_working(np.array([sign, np.log(strike), *paid])),
        knock_in=np.asarray(knock_in),
    )


def _working(array: np.ndarray) -> np.ndarray:
    return array.astype(float_dtype())


def _filled(array: Float[np.ndarray, "*rows dates"], size: int) -> Float[np.ndarray, "*rows size"]:
    """With the last date repeated to fill the size."""
    return _working(array.take(np.arange(size), axis=-1, mode="clip"))


def _square(loadings: np.ndarray, size: int, first: int) -> Float[np.ndarray, "size size"]:
    """With the normals from `first` on driving the path, and the others idle."""
    square = np.zeros((size, size), float_dtype())
    square[first : first + len(loadings)] = _filled(loadings, size)
    return square


def _limits(sheet: TermSheet, origin: Path, slopes: Path) -> Float[np.ndarray, "2 dates"]:
    never = np.array([[-np.inf], [np.inf]])
    if sheet.barrier is None:
        return np.broadcast_to(never, (2, len(origin)))
    lower, upper = sheet.barrier.lower, sheet.barrier.upper
    levels = [[0.0 if lower is None else lower], [np.inf if upper is None else upper]]
    with np.errstate(divide="ignore"):
        return np.where(sheet.watched, (np.log(np.maximum(levels, 0.0)) - origin) / slopes, never)


def _rebates(sheet: TermSheet, discounts: Path, size: int) -> Float[np.ndarray, " size+1"] | None:
    if sheet.barrier is None or not sheet.barrier.rebate:
        return None
    rebates = np.zeros(size + 1)
    if sheet.barrier.knock == "in":
        rebates[-2:] = -discounts[-1], discounts[-1]
    else:  # summed by parts, a payment at the hit is one for each date by which there has been one
        rebates[: len(discounts)] = -np.diff(discounts, append=0.0)
    return _working(rebates * sheet.barrier.rebate)
