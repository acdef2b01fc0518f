"""Term sheets under flat Black-Scholes, preintegrated with nothing to trace and no pilot.

`Preintegrated` finds the same integral by differentiating the model and the product, which
compiles for each shape and takes some milliseconds a trade. Here the coefficients are read off the
term sheet in NumPy, so that a whole book shares a few kernels.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.models.black_scholes import BlackScholes
from jaxsdmc.models.curve import Curve
from jaxsdmc.numerics.arrays import float_dtype, matmul
from jaxsdmc.numerics.linalg import principal_directions, unit
from jaxsdmc.numerics.normal import FAR, cdf, mass
from jaxsdmc.numerics.roots import single_crossing, sum_crossing
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.padding import SIZES
from jaxsdmc.products.term_sheet import TermSheet, dates_of, term_sheet

_SMALLEST = 16  # below this, a smaller kernel saves less than it costs to compile
_NUDGE = 0.02  # each step's least share of the direction, so that the slopes increase
_DEVIATIONS = (1e-6, 4.0)  # of the log price; outside these, exponentials need more care


class Lognormal(AbstractIntegrand):
    """A term sheet's mean over a normal `x`, where `log S = origin + slopes · (z @ loadings + x)`.

    The slopes are positive, so the barriers leave one interval of `x`, and the strike a half-line.

    Attributes:
        gain: The weights of the last prices in the exercise condition, and then its constant.
        amount: The same for the discounted payment.
        limits: The `z @ loadings + x` at which each date hits its lower and its upper level.
        rebates: What is paid for a hit by each date, and then what is paid in any case.
    """

    origin: Float[Array, " size"]
    slopes: Float[Array, " size"]
    loadings: Float[Array, "size size"]
    gain: Float[Array, " read+1"]
    amount: Float[Array, " read+1"]
    limits: Float[Array, "2 size"] | None
    rebates: Float[Array, " size+1"] | None
    knock_in: Bool[Array, ""]
    exact: Bool[Array, ""]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        shifts = matmul(z, self.loadings)
        read = slice(1 - len(self.gain), None)
        slopes = self.slopes[read]
        levels = self.origin[read] + slopes * shifts[read]
        if len(slopes) == 1:
            root, side = single_crossing(self.gain[1], self.gain[0], levels[0], slopes[0])
        else:
            root, side = sum_crossing(self.gain[-1], self.gain[:-1], levels, slopes)
        # Against the normal density, exp(slope · x) is that density again, moved by the slope.
        forwards = self.amount[:-1] * jnp.exp(levels + slopes * slopes / 2)
        if self.limits is None:
            chances = cdf(side * (slopes - root))
            return (forwards * chances).sum() + self.amount[-1] * cdf(-side * root)

        lows, highs = self.limits - shifts
        low, high = lows.max(), highs.min()
        high = jnp.maximum(low, high)
        # A knock-out pays on one interval, and a knock-in on the two outside it.
        outside, inside = jnp.array([[-FAR, low], [high, FAR]]), jnp.array([[low, high], [0, 0]])
        exercised = jnp.where(side > 0, root, -FAR), jnp.where(side > 0, FAR, root)
        starts, ends = jnp.clip(jnp.where(self.knock_in, outside, inside), *exercised).T[..., None]
        means = jnp.append(slopes, 0.0)
        value = (jnp.append(forwards, self.amount[-1]) * mass(starts - means, ends - means)).sum()
        if self.rebates is None:
            return value
        hit = jnp.minimum(cdf(lax.cummax(lows)) + cdf(-lax.cummin(highs)), 1.0)
        return value + (hit * self.rebates[:-1]).sum() + self.rebates[-1]

    def is_settled(self) -> Bool[Array, ""]:
        return self.exact


def lognormal(model: Model, product: Product) -> Lognormal | None:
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
    return _integrand(model, sheet, weights, constant)


def _gain(sheet: TermSheet) -> tuple[Float[np.ndarray, " dates"], float]:
    sign, strike, weights, past, _, _ = sheet.exercise
    final = 1.0 * (sheet.times == sheet.times[-1])
    weights, known = (final, 0.0) if weights is None or past is None else (weights, float(past))
    if strike is None:
        return sign * (final - weights), -sign * known
    return sign * weights, sign * (known - strike)


def _integrand(
    model: BlackScholes, sheet: TermSheet, weights: Float[np.ndarray, " dates"], constant: float
) -> Lognormal:
    times, exercise, barrier, _ = sheet
    count = len(times)
    size = next(size for size in SIZES if size >= max(count, _SMALLEST))
    dates = np.minimum(np.arange(size), count - 1)  # the last date is repeated to fill the size

    rate, vol, dividend = (float(each) for each in (model.rate, model.vol, model.dividend))  # type: ignore[arg-type]
    origin = np.log(model.spot) + (rate - dividend - vol**2 / 2) * times
    steps = np.triu(np.ones((count, count))) * vol * np.sqrt(np.diff(times, prepend=0.0))[:, None]
    slopes, turned = _split(steps, weights * np.exp(origin))
    loadings = np.zeros((size, size))
    loadings[: count - 1] = (turned / slopes)[:, dates]

    averaged = bool(weights[:-1].any())
    gain = np.append(
        np.append(weights, np.zeros(size - count)) if averaged else weights[-1], constant
    )
    discounts = np.exp(-rate * times)
    amount = gain if exercise.cash is None else np.append(0 * gain[:-1], exercise.cash)
    # With no average, a missing barrier costs next to nothing, and saves a kernel.
    limits = None if averaged and barrier is None else _limits(sheet, origin, slopes)[:, dates]
    arrays = (
        origin[dates],
        slopes[dates],
        loadings,
        gain,
        amount * discounts[-1],
        limits,
        _rebates(sheet, discounts, size),
    )
    return Lognormal(
        size,
        *(None if each is None else each.astype(float_dtype()) for each in arrays),  # type: ignore[arg-type]
        knock_in=np.asarray(barrier is not None and barrier.knock == "in"),
        exact=np.asarray(count == 1),
    )


def _split(
    steps: Float[np.ndarray, "dates dates"], exposures: Float[np.ndarray, " dates"]
) -> tuple[Float[np.ndarray, " dates"], Float[np.ndarray, "dates-1 dates"]]:
    """The log path's loadings on the gain's gradient, and on the rest's principal components."""
    if len(steps) == 1:
        return steps[0], steps[:0]
    gradient = steps @ exposures
    gradient = gradient / gradient[np.abs(gradient).argmax()]
    direction = unit(np.maximum(gradient, _NUDGE))
    slopes = direction @ steps
    rest = steps - np.outer(direction, slopes)
    return slopes, principal_directions(rest.T, len(steps) - 1) @ rest


def _limits(
    sheet: TermSheet, origin: Float[np.ndarray, " dates"], slopes: Float[np.ndarray, " dates"]
) -> Float[np.ndarray, "2 dates"]:
    never = np.array([[-np.inf], [np.inf]])
    if sheet.barrier is None:
        return np.broadcast_to(never, (2, len(origin)))
    lower, upper = sheet.barrier.lower, sheet.barrier.upper
    levels = [[0.0 if lower is None else lower], [np.inf if upper is None else upper]]
    with np.errstate(divide="ignore"):
        return np.where(sheet.watched, (np.log(np.maximum(levels, 0.0)) - origin) / slopes, never)


def _rebates(
    sheet: TermSheet, discounts: Float[np.ndarray, " dates"], size: int
) -> Float[np.ndarray, " size+1"] | None:
    if sheet.barrier is None or not sheet.barrier.rebate:
        return None
    rebates = np.zeros(size + 1)
    if sheet.barrier.knock == "in":
        rebates[-2:] = -discounts[-1], discounts[-1]
    else:  # summed by parts, a payment at the hit is one for each date by which there has been one
        rebates[: len(discounts)] = -np.diff(discounts, append=0.0)
    return rebates * sheet.barrier.rebate
