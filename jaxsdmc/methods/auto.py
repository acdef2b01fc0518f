"""The default method, which chooses among the others."""

from jaxtyping import PRNGKeyArray

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan
from jaxsdmc.directions.active_subspace import ActiveSubspace
from jaxsdmc.methods.detrended import DetrendedSobol
from jaxsdmc.methods.plain import Plain
from jaxsdmc.methods.preintegration.closed_form import affine_version
from jaxsdmc.methods.preintegration.method import Preintegrated
from jaxsdmc.methods.preintegration.unfolded import has_boundaries
from jaxsdmc.methods.sobol import Sobol


class Auto(Method):
    """Preintegration, rotation and Sobol points, each wherever it applies."""

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        return self._choose(integrand).plan(integrand, key)

    def _choose(self, integrand: AbstractIntegrand) -> Method:
        if integrand.dim == 0:
            return Plain()
        if affine_version(integrand) is not None:
            return Preintegrated(Sobol() if integrand.dim == 1 else DetrendedSobol())
        sobol = Sobol() if integrand.dim == 1 else Sobol(ActiveSubspace())
        return Preintegrated(sobol) if has_boundaries(integrand) else sobol
