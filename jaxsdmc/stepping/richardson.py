"""Richardson extrapolation in the length of the time steps."""

import equinox as eqx
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.claim import is_stepped
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import Method, Plan, Wrapper, checked_inner
from jaxsdmc.methods.auto import Auto
from jaxsdmc.numerics.types import Array
from jaxsdmc.stepping.refinement import coarsened, halved, weak_order


class Richardson(Method):
    """Prices on the model's steps and on twice as many, and cancels the leading term of the bias.

    At weak order `p` each sample is `fine + (fine − coarse) / (2^p − 1)`, on one Brownian path. So
    it aims at the continuous model even where `steps` is given. An exact model is left to `inner`.
    """

    inner: Method = eqx.field(converter=checked_inner, default=Auto())

    outermost = "it needs the model itself to halve its steps: put that method inside Richardson"

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        if not is_stepped(integrand):
            return self.inner.plan(integrand, key)
        return RichardsonPlan(self.inner.plan(halved(integrand), key))


class Extrapolated(Transformed):
    coarse: AbstractIntegrand
    order: int = eqx.field(static=True)

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, "..."]:
        fine = self.base(z)
        return fine + (fine - self.coarse(z)) / (2**self.order - 1)


class RichardsonPlan(Wrapper):
    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return halved(integrand) if is_stepped(integrand) else integrand

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        self.inner.plan(self.transform(integrand), key)
        return self

    def resolve(self, integrand: AbstractIntegrand) -> tuple[Plan, AbstractIntegrand]:
        claim = self.transform(integrand)
        sampler, fine = self.inner.resolve(claim)
        if not is_stepped(claim):
            return sampler, fine
        # Each is transformed separately, so that the inner method still sees a model and a product.
        _, coarse = self.inner.resolve(coarsened(claim))
        return sampler, Extrapolated(fine, coarse, weak_order(claim))
