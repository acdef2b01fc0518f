"""Dupire's local volatility model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.checks import POSITIVE, Numbers, numbers
from jaxsdmc.core.path import Path
from jaxsdmc.core.protocols import MarkovChain
from jaxsdmc.models.coefficients import ClockedModel, coefficient
from jaxsdmc.models.curve import Curve, Term, accrued, term
from jaxsdmc.models.schemes.runge_kutta import RungeKutta
from jaxsdmc.models.schemes.scheme import Equation, Scheme
from jaxsdmc.models.stepped import Scalar, Steps
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.tabulation import tabulated


class LocalVol(ClockedModel):
    """`dS = (rate − dividend) S dt + vol(t, S) S dW`, stepped in the log price.

    `z[j]` drives step `j`.

    Args:
        spot: Today's price.
        rate: The interest rate: a number or a `Curve`.
        vol: A function of the time and the price, in `jax.numpy`. If it is a pytree, such as an
            Equinox module, its arrays are parameters of the model.
        dividend: The dividend yield: a number or a `Curve`.
        steps: The least number of steps to the last date. Left out, the library chooses it.
        scheme: Left out, `RungeKutta()`.
    """

    spot: Scalar
    rate: Term
    vol: Callable[[Scalar, Scalar], Scalar]
    dividend: Term

    domains = {"spot": POSITIVE}

    def __init__(
        self,
        spot: Numbers,
        rate: Numbers | Curve,
        vol: Callable[[Scalar, Scalar], Scalar],
        dividend: Numbers | Curve = 0.0,
        *,
        steps: int | None = None,
        scheme: Scheme | None = None,
    ) -> None:
        self.spot = numbers("spot", spot)
        self.rate = term("rate", rate)
        self.vol, shape = coefficient("vol", vol, "vol(t, spot)", np.zeros(()), np.ones(()))
        if shape:
            raise ValueError(f"vol must return one number, but returns shape {shape}")
        self.dividend = term("dividend", dividend)
        super().__init__(steps=steps, scheme=scheme)

    def markov_chain(self, times: Float[Array, " steps"]) -> MarkovChain:
        steps, scheme = Steps.to(times), self.scheme or RungeKutta()
        carry = accrued(self.rate, times) - accrued(self.dividend, times)

        def advance(x: Scalar, z: Scalar, row: tuple[Scalar, Scalar, Scalar]) -> Scalar:
            t, dt, gain = row
            equation = Equation(
                lambda t, x: gain / dt - self._vol_at(t, x) ** 2 / 2,
                lambda t, x, dw: self._vol_at(t, x) * dw[0],
            )
            return scheme.step(equation, t, dt, x, z[None])

        rows = (steps.starts, steps.lengths, carry - steps.before(0.0, carry))
        state = normal = jnp.zeros(())
        return steps.log_chain(*tabulated(advance, rows, state, normal), self.spot)

    def path(self, z: Float[Array, " dim"], times: Float[Array, " steps"]) -> Path:
        steps, chain = Steps.to(times), self.markov_chain(times)
        interest = accrued(self.rate, times)
        # The reverse pass repeats each step, which costs less than storing its many residuals.
        advance = jax.checkpoint(chain.advance, prevent_cse=False)
        x, shocks = steps.march(advance, chain.start, z, chain.rows)
        midway = (steps.starts + steps.ends) / 2, (steps.before(0.0, x) + x) / 2
        return Path(
            times,
            self.spot,
            chain.values(x),
            jnp.exp(-interest),
            variances=steps.integral(jax.vmap(self._vol_at)(*midway) ** 2),
            shocks=shocks[:, None],
            carry=interest - accrued(self.dividend, times),
        )

    def _vol_at(self, t: Scalar, log_growth: Scalar) -> Scalar:
        return self._read(self.vol, t, self.spot * jnp.exp(log_growth))
