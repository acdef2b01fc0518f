"""Control variates derived from the integrand's structure.

None has a kink or a discontinuity whose position depends on a parameter, and each has its stated
mean at all parameters. So they add no bias to pathwise derivatives.
"""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.claim import Claim, total
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.pilot import PILOT, pilot_points
from jaxsdmc.directions.linear_approximation import LinearApproximation
from jaxsdmc.methods.controls.control import Control
from jaxsdmc.methods.forwards import forwards, is_lognormal
from jaxsdmc.numerics.annotations import continuous
from jaxsdmc.numerics.arrays import constant, matmul
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled

_KNOTS = np.linspace(-6.0, 6.0, 128)  # none at 0, where a payoff is apt to have no derivative
_SPACING = float(_KNOTS[1] - _KNOTS[0])
_MOST_OUTPUTS = 8  # a function with more outputs gets one control, for their sum


def automatic_controls(
    integrand: AbstractIntegrand, key: PRNGKeyArray
) -> tuple[list[Control], int]:
    """The controls, and how many evaluations it took to find them."""
    found = LinearApproximation().search(integrand, key)
    line = LinePayoff(found.rows[0])
    if not is_lognormal(integrand):
        return [line], found.evaluations
    return [line, StaticPortfolios(_portfolios(integrand))], found.evaluations + PILOT


class LinePayoff(Control):
    """The payoff of the linear approximation, `f(x u)` with `x = u · z`, and also `x` and `x²`.

    For an Asian or a basket it replaces the geometric-average control. It is interpolated between
    fixed knots, which makes it cheap and its mean exact for any integrand.
    """

    direction: Float[Array, " dim"]

    def values(self, integrand: AbstractIntegrand, z: Float[Array, " dim"]) -> Float[Array, " n"]:
        table, x = self._table(integrand), matmul(z, self.direction)
        with continuous():
            place = jnp.clip((x - float(_KNOTS[0])) / _SPACING, 0, len(_KNOTS) - 1)
            left = jnp.minimum(place.astype(np.int32), len(_KNOTS) - 2)
            payoffs = table[left] + (place - left) * jnp.diff(table, axis=0)[left]
        return jnp.append(payoffs, jnp.stack([x, x * x]))

    def means(self, integrand: AbstractIntegrand) -> Float[Array, " n"]:
        payoffs = matmul(constant(_knot_masses()), self._table(integrand))
        return jnp.append(payoffs, jnp.array([0.0, 1.0]))

    def _table(self, integrand: AbstractIntegrand) -> Float[Array, "knots outputs"]:
        points = jnp.outer(constant(_KNOTS), self.direction)
        table = jax.vmap(integrand)(points).reshape(len(_KNOTS), -1)
        table = jnp.where(jnp.isfinite(table), table, 0.0)
        return table if table.shape[1] <= _MOST_OUTPUTS else table.sum(axis=1, keepdims=True)


@cache
def _knot_masses() -> Float[np.ndarray, " knots"]:
    """The mean of each knot's hat function, from those of the hinges `max(knot − x, 0)`."""
    from scipy.special import ndtr  # slow to import

    lower = _KNOTS[: len(_KNOTS) // 2 + 1]
    hinges = lower * ndtr(lower) + np.exp(-(lower**2) / 2) / np.sqrt(2 * np.pi)
    masses = np.diff(np.diff(hinges) / _SPACING, prepend=0.0)
    return np.concatenate([masses, masses[::-1]])


class StaticPortfolios(Control):
    """Fixed portfolios of the values on a lognormal path, whose means are the forwards."""

    portfolios: Float[Array, "n steps *assets"]

    def values(self, integrand: AbstractIntegrand, z: Float[Array, " dim"]) -> Float[Array, " n"]:
        return self._worth(integrand.path(z) if is_lognormal(integrand) else None)

    def means(self, integrand: AbstractIntegrand) -> Float[Array, " n"]:
        return self._worth(forwards(integrand) if is_lognormal(integrand) else None)

    def _worth(self, values: Float[Array, "steps *assets"] | None) -> Float[Array, " n"]:
        """The portfolios' values. All 0 if the plan is reused on a model that is not lognormal."""
        rows = self.portfolios.reshape(len(self.portfolios), -1)
        return jnp.zeros(len(rows)) if values is None else matmul(rows, values.reshape(-1))


@compiled
def _portfolios(claim: Claim) -> Float[Array, "2 steps *assets"]:
    """Two portfolios: the static hedge, with weights `E ∂f/∂S`, and the assets on the last date."""

    def slopes(z: Float[Array, " dim"]) -> Float[Array, "steps *assets"]:
        path = claim.simulate(z)

        def payoff(values: Float[Array, "steps *assets"]) -> Float[Array, ""]:
            return total(claim.discounted_legs(replace(path, values=values)))

        return jax.grad(payoff)(path.values)

    found = jax.vmap(slopes)(constant(pilot_points(claim.dim)))
    hedge = jnp.where(jnp.isfinite(found), found, 0.0).mean(axis=0)
    return jnp.stack([hedge, jnp.zeros_like(hedge).at[-1].set(1.0)])
