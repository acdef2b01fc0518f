"""The random numbers that the derivatives of one call share, and those of their pilots."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Plan
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import prepare, run
from jaxsdmc.numerics.random import Seed

_PILOT_SEED = np.array([0x67726B73, 0], np.uint32)  # the same for every key, as every pilot is
_PILOT_SHARE, _PILOT_SAMPLES = 16, (2**10, 2**18)
_RATE = 0.6  # the error of Sobol points on a kinked integrand falls about as `samples^-0.6`


@dataclass(frozen=True)
class Sampling:
    """A key, a number of samples, and where they are run."""

    key: PRNGKeyArray | Seed
    samples: int
    execution: Execution

    def run(self, plan: Plan, integrand: AbstractIntegrand) -> Estimate:
        return run(plan, integrand, self.key, Budget(self.samples), self.execution)

    def prepare(self, plan: Plan, integrand: AbstractIntegrand) -> None:
        prepare(plan, integrand, Budget(self.samples), self.execution)

    @property
    def unsaved(self) -> Self:
        """The same samples, for a run that no checkpoint is to keep."""
        return replace(self, execution=Execution(self.execution.progress, self.execution.devices))

    @property
    def pilot(self) -> Self:
        """Fewer samples, which are independent of these."""
        samples = min(self.samples, int(np.clip(self.samples // _PILOT_SHARE, *_PILOT_SAMPLES)))
        return type(self)(_PILOT_SEED, samples, Execution(False, self.execution.devices))

    def shrinkage(self, plan: Plan) -> float:
        """A plan's standard error on these samples, as a share of that on the pilot's."""
        return (self.pilot.samples / self.samples) ** (0.5 if plan.paired else _RATE)
