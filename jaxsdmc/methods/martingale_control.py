"""A martingale control variate, for payoffs that depend on every step of a path.

No rotation concentrates such a payoff in a few directions. The control is the gain of a hedge,
`Σ h(path before step j) · g(normals of step j)` with `E g = 0`, which has mean 0 for any `h`.
"""

from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.claim import Claim, is_stepped
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import Method, Plan, Wrapper
from jaxsdmc.core.pilot import PILOT
from jaxsdmc.methods.controls.extreme_hedge import ExtremeHedge
from jaxsdmc.methods.controls.hedge import Hedge, Underlying
from jaxsdmc.methods.controls.regressed_hedge import RegressedHedge
from jaxsdmc.numerics.types import Array


def extremes(integrand: AbstractIntegrand) -> tuple[int, ...]:
    """The extremes of a long lognormal or time-stepped path that a payoff reads, if they can be
    hedged: 1 the maximum, −1 the minimum."""
    underlying = Underlying.of(integrand) if isinstance(integrand, Claim) else None
    if underlying is None or not can_hedge(integrand):
        return ()
    diffuses = is_stepped(integrand) and integrand.jumps() is None  # a jump has no gradient
    return underlying.sides if underlying.is_lognormal or diffuses else ()


def can_hedge(integrand: AbstractIntegrand) -> bool:
    """Whether `MartingaleControl` has a hedge for it. If not, it leaves all to its inner method."""
    underlying = Underlying.of(integrand)
    return underlying is not None and RegressedHedge.can_read(underlying)


class MartingaleControl(Method):
    """Subtracts the gain of a hedge, and leaves the rest to `inner`.

    The hedge is a formula for the extremes of a lognormal path, and is otherwise regressed on a
    pilot's gradients. It goes inside `Preintegrated`, and outside a rotation.
    """

    inner: Method

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        underlying = Underlying.of(integrand)
        if underlying is None or not RegressedHedge.can_read(underlying):
            return self.inner.plan(integrand, key)
        kind = ExtremeHedge if underlying.sides and underlying.is_lognormal else RegressedHedge
        hedge = kind.fit(integrand, underlying)
        inner = self.inner.plan(LessMartingale(integrand, hedge), key)
        return MartingaleControlPlan(inner, hedge, pilot=PILOT)


class LessMartingale(Transformed):
    hedge: Hedge

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        underlying = Underlying.of(self.base)
        assert underlying is not None
        value, path = underlying.value_and_path(self.base, z)
        return value - self.hedge.gain(underlying, path, z)


class MartingaleControlPlan(Wrapper):
    hedge: Hedge

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        underlying = Underlying.of(integrand)
        if underlying is None or not self.hedge.suits(underlying):
            return integrand
        return LessMartingale(integrand, self.hedge)
