"""The right to exercise a product early."""

import dataclasses
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.checks import Numbers, instance, whole
from jaxsdmc.core.claim import total
from jaxsdmc.core.dates import Continuously, Dates, is_after, timeline
from jaxsdmc.core.exercise import Choices, Exercisable
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.core.trees import parts
from jaxsdmc.exercise.basis import ExerciseState
from jaxsdmc.exercise.european import (
    Vanilla,
    has_closed_form,
    least_value,
    log_moneyness,
    on_first_step,
)
from jaxsdmc.exercise.quadrature import GridPolicy, Lognormal
from jaxsdmc.exercise.regression import Observed, Period, Policy
from jaxsdmc.exercise.tail_hedge import tail_hedge
from jaxsdmc.numerics.annotations import continuous
from jaxsdmc.numerics.arrays import matmul, stop_gradient
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.option import observation_dates
from jaxsdmc.tracing.smoothness import Form, forms

_RANKED = 5  # of the assets nearest to being the best, or the worst, so many are told apart
_NUMBERS = 2**25  # the most that a fit keeps in memory, unless `paths` says otherwise


class Bermudan(Exercisable):
    """A product that may be exercised early, and then pays as if it matured on that date.

    The policy is fitted while planning, and priced on fresh paths. So the price is a lower bound,
    which `upper_bound` can check. The fit is by quadrature for a `European` or a `Digital` on one
    lognormal asset, and otherwise by regression on paths of its own.

    Args:
        product: What is exercised. It must depend on one date only, its maturity.
        times: When it may be exercised before that. Today counts only if 0 is among them.
        paths: Fit the policy by regression, on so many paths. Left out, a regression goes by the
            size of the state.
    """

    product: Product
    times: Dates
    paths: int | None = eqx.field(static=True)

    def __init__(self, product: Product, times: Numbers, *, paths: int | None = None) -> None:
        self.product = instance("product", product, Product, "sd.European(100, 1, 'put')")
        own = [time for dates in parts(product, Dates) for time in dates.values] or [0.0]
        if is_after(max(own), min(own)) or parts(product, Continuously):
            raise ValueError(
                "product must depend on its maturity alone, as European, Basket, BestOf and "
                f"BondOption do, but this {type(product).__name__} depends on the path"
            )
        self.times = observation_dates("times", times, max(own))
        self.dates = Dates(np.append(0.0, timeline((self.times, product))))
        self.paths = None if paths is None else whole("paths", paths, least=1000)
        self.policy = None

    def prepare(self, assets: tuple[int, ...]) -> Self:
        return eqx.tree_at(lambda bermudan: bermudan.product, self, self.product.prepare(assets))

    def legs(self, path: Path) -> list[Leg]:
        choices = self.choices(path)
        # On the optimal exercise boundary, exercise and continuation are worth the same. So in
        # expectation the decision is a kink: a first derivative may ignore it, a second may not.
        with continuous():
            return [Leg(choices.after(), paid=self.dates[0])]

    def choices(self, path: Path) -> Choices:
        if self.policy is None:  # only a pilot sees this: exercise at maturity
            exercise = path.discount(self.dates) * self._on_exercise(path)[0]
            never = jnp.zeros_like(exercise)
            found = Choices(exercise, never, (never > 0).at[-1].set(True), never)
        elif not self.policy.fits(observed := self.observe(path)):
            raise ValueError(
                "method is a plan whose exercise policy was fitted for other dates, assets or "
                "state variables: make a new plan"
            )
        elif isinstance(observed, Lognormal):
            option = cast(Vanilla, self.product)
            # It is a mean already, so the weight that a path carries must not apply to it.
            today = observed.european(option, 0, log_moneyness(option, path.spot)) / path.weight
            found = self.policy.choices(option, observed, today)
        else:
            found = self.policy.choices(observed, path.discount(self.dates))
        allowed = self._may_exercise()
        return found._replace(exercise=found.exercise * allowed, stops=found.stops & allowed)

    def _may_exercise(self) -> Bool[Array, " dates"]:
        return np.append(np.isin(np.asarray(self.dates), np.asarray(self.times))[:-1], True)

    def observe(self, path: Path) -> Observed | Lognormal:
        tail = tail_hedge(self.product, path, self.dates)  # before the spot's stop_gradient
        if self.times.values[0] > 0:  # no decision depends on the spot, and Greeks must see that
            path = dataclasses.replace(path, spot=stop_gradient(path.spot))
        step_for_each_period = 0 < len(path.times) == len(self.dates) - 1
        if has_closed_form(self.product, path) and step_for_each_period and self.paths is None:
            return Lognormal.of(path, self.dates)
        values, discounts = path.at(self.dates), path.discount(self.dates)
        payoff, moneyness = self._on_exercise(path)
        prices, shocks = values.reshape(len(values), -1), self._shocks(path)
        factors = rivals = lags = prices[:, :0]
        if values.ndim > 1 and (level := self._leader(values)) is not None:
            with continuous():  # the ranks reach the price only through the policy and its hedge
                lags = jnp.abs(values - level[:, None])
                rivals, shocks = _in_rank(lags, shocks)
        elif values.ndim > 1 or moneyness is None:
            factors = prices
        if path.hidden is not None:  # today's is the same on every path, so it tells nothing
            hidden = jnp.pad(path.hidden, ((1, 0), (0, 0)))[np.asarray(self.dates, int)]
            factors = jnp.concatenate([factors, hidden], axis=1)
        moneyness = payoff if moneyness is None else moneyness
        state = ExerciseState(payoff, moneyness, factors.T, rivals.T, lags.T)
        starts, final = (jax.tree.map(lambda x, i=i: x[..., i], state) for i in (slice(-1), -1))
        discount = discounts[1:] / discounts[:-1]
        floor = least_value(self.product, path, self.dates)
        return Observed(Period(starts, shocks.T, discount, floor, tail), final)

    def _on_exercise(self, path: Path) -> tuple[Float[Array, " dates"], Array | None]:
        """What exercising pays on each date, and the product's condition if it has just one."""
        product = on_first_step(self.product)

        def maturing(time: Array, values: Array, discount: Array) -> tuple[Array, Array | None]:
            short = Path(
                time[None], path.spot, values[None], discount[None], bond_price=path.bond_price
            )
            legs = product.brought_forward(path.time(self.dates[-1]) - time).legs(short)
            conditions = [each for leg in legs for each in leg.conditions]
            single = len(conditions) == 1 and conditions[0].size == 1
            return jnp.maximum(total(legs), 0.0), conditions[0].reshape(()) if single else None

        return jax.vmap(maturing)(
            *(read(self.dates) for read in (path.time, path.at, path.discount))
        )

    def _leader(self, values: Float[Array, "dates assets"]) -> Float[Array, " dates"] | None:
        """The best or worst price, from which the assets are ranked. `None` for a weighted sum."""
        level = self.product.underlying(values)
        if level.ndim > 1:
            return values.max(axis=1)
        form = forms(type(self.product).underlying, self.product, values)
        return level if form >= Form.KINKED else None

    def _shocks(self, path: Path) -> Float[Array, "periods shocks"]:
        """The model's shocks, gathered from its steps into one standard normal for each period."""
        slots = np.asarray(self.dates, int)
        if path.shocks is None:
            return jnp.zeros((len(slots) - 1, 0))
        if len(path.times) == len(slots) - 1:
            return path.shocks
        steps = np.arange(len(path.times))
        within = (slots[:-1, None] <= steps) & (steps < slots[1:, None])
        lengths = jnp.diff(stop_gradient(path.times), prepend=0.0) * within
        return matmul(jnp.sqrt(lengths / lengths.sum(axis=1, keepdims=True)), path.shocks)

    def training_paths(self, observed: Observed | Lognormal) -> int:
        if isinstance(observed, Lognormal):
            return 1  # any one carries the distribution
        if self.paths is not None:
            return self.paths
        simple = not any(each.size for each in observed.final[2:])
        wanted = (2**13 if simple else 2**16) * (1 if observed.periods.shocks.size else 8)
        return max(min(wanted, _NUMBERS // sum(x.size for x in jax.tree.leaves(observed))), 2**12)

    def fit(self, observed: Observed | Lognormal) -> Policy | GridPolicy:
        if isinstance(observed, Lognormal):
            first = jax.tree.map(lambda x: x[0], observed)
            return GridPolicy.fitted(cast(Vanilla, self.product), first, self._may_exercise())
        return Policy.fitted(observed)


def _in_rank(
    lags: Float[Array, "dates assets"], shocks: Float[Array, "periods shocks"]
) -> tuple[Float[Array, "dates rivals"], Float[Array, "periods ranked"]]:
    """The nearest rivals' distances from the leader, and the leading assets' shocks, by rank."""
    assets = np.arange(lags.shape[1])
    mine, theirs = lags[:, None, :], lags[:, :, None]
    ranks = jnp.where(assets[:, None] < assets, theirs <= mine, theirs < mine).sum(axis=1)
    places = ranks[:, None, :] == assets[:_RANKED, None]
    if shocks.shape[1] >= len(assets):
        ranked = (places[:-1] * shocks[:, None, : len(assets)]).sum(axis=-1)
        shocks = jnp.concatenate([ranked, shocks[:, len(assets) :]], axis=1)
    return (places[:, 1:] * mine).sum(axis=-1), shocks
