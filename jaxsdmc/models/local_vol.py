"""Dupire's local volatility model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.checks import POSITIVE, Numbers, numbers
from jaxsdmc.core.path import Path
from jaxsdmc.models.coefficients import ClockedModel, coefficient
from jaxsdmc.models.curve import Curve, Term, accrued, term
from jaxsdmc.models.schemes.runge_kutta import RungeKutta
from jaxsdmc.models.schemes.scheme import Equation, Scheme
from jaxsdmc.models.stepped import Scalar, Steps
from jaxsdmc.numerics.types import Array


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

    def path(self, z: Float[Array, " dim"], times: Float[Array, " steps"]) -> Path:
        steps, scheme = Steps.to(times), self.scheme or RungeKutta()
        interest = accrued(self.rate, times)
        carry = interest - accrued(self.dividend, times)

        def vol(t: Scalar, x: Scalar) -> Scalar:
            return self._read(self.vol, t, self.spot * jnp.exp(x))

        def advance(x: Scalar, z: Scalar, t: Scalar, dt: Scalar, gain: Scalar) -> Scalar:
            equation = Equation(
                lambda t, x: gain / dt - vol(t, x) ** 2 / 2, lambda t, x, dw: vol(t, x) * dw[0]
            )
            return scheme.step(equation, t, dt, x, z[None])

        gains = carry - steps.before(0.0, carry)
        x, shocks = steps.march(advance, 0.0, z, steps.starts, steps.lengths, gains)
        midway = jax.vmap(vol)((steps.starts + steps.ends) / 2, (steps.before(0.0, x) + x) / 2)
        return Path(
            times,
            self.spot,
            self.spot * jnp.exp(x),
            jnp.exp(-interest),
            variances=steps.integral(midway**2),
            shocks=shocks[:, None],
            carry=carry,
        )
