"""The method that an integrand's structure calls for."""

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsdmc.core.claim import Claim, is_stepped, path_forms
from jaxsdmc.core.decomposition import decomposed, has_boundaries
from jaxsdmc.core.directions import Found
from jaxsdmc.core.exercise import Exercisable
from jaxsdmc.core.integrand import AbstractIntegrand, leg_forms
from jaxsdmc.core.method import Method, Plan
from jaxsdmc.core.pilot import PILOT, on_pilot
from jaxsdmc.directions.active_subspace import ActiveSubspace
from jaxsdmc.directions.brownian_bridge import BrownianBridge
from jaxsdmc.methods.heavy_tails import PartlyShifted, UnlessHeavyTailed, has_heavy_tail
from jaxsdmc.methods.importance.method import ImportanceSampling
from jaxsdmc.methods.martingale_control import MartingaleControl, extremes
from jaxsdmc.methods.plain import Plain
from jaxsdmc.methods.preintegration.closed_form import ClosedForm
from jaxsdmc.methods.preintegration.expansion import affine_version
from jaxsdmc.methods.preintegration.line import affine_normals
from jaxsdmc.methods.preintegration.method import Preintegrated, PreintegratedPlan
from jaxsdmc.methods.preintegration.numerical import NumericalPreintegration
from jaxsdmc.methods.preintegration.parts import has_few_parts, only_kinks, roughest_amount
from jaxsdmc.methods.preintegration.pilot_differences import needs_differences, pilot_differences
from jaxsdmc.methods.preintegration.pilot_gradients import PilotGradients
from jaxsdmc.methods.quadratic_control import DetrendedSobol
from jaxsdmc.methods.rare_jumps import with_rare_jumps
from jaxsdmc.methods.rotated import RotatedPlan
from jaxsdmc.methods.sobol import Sobol, SobolPlan
from jaxsdmc.methods.variance_scaling import variance_scaling
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import certainly
from jaxsdmc.numerics.linalg import DENSE
from jaxsdmc.tracing.smoothness import Form

_FEW, _RARE = 16, 4  # pilot points that pay, of 256
_LONG = 96  # normals; from here on a usual first round costs more than the rest of a call


class Derived(Method):
    """Preintegration, controls, rotation and Sobol points, each wherever it pays.

    Most of the choice is read from the traced program. A pilot shows whether a payoff seldom pays,
    which a traced call takes it not to.
    """

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        return with_rare_jumps(_choose(integrand).plan(integrand, key), integrand)


def _choose(integrand: AbstractIntegrand) -> Method:
    if integrand.dim == 0:
        return Plain()
    if isinstance(integrand, ClosedForm | NumericalPreintegration):  # no boundary is left
        return DetrendedSobol()
    if (claim := affine_version(integrand)) is not None:
        inner = Sobol() if claim.dim == 1 else UnlessHeavyTailed(after_closed_form(claim))
        return Preintegrated(inner)
    if not _is_continuous(integrand) and needs_differences(integrand):
        return PreintegratedPiecewise()
    if has_boundaries(integrand) and _repays_a_search(integrand):
        return PreintegratedNumerically()
    if extremes(integrand) and only_kinks(leg_forms(integrand)):
        hedged = MartingaleControl(Sobol(BrownianBridge()))
        return UnlessHeavyTailed(hedged) if is_stepped(integrand) else hedged
    if isinstance(integrand, Claim):
        # The rougher a payoff is, the less a pilot's gradients say of its directions. A decision
        # to exercise is a kink on average, but a discontinuity on each path.
        roughest = max(leg.amount for leg in path_forms(integrand))
        if roughest == Form.DISCONTINUOUS or isinstance(integrand.product, Exercisable):
            return Sobol(BrownianBridge())
        directions = BrownianBridge() if roughest == Form.KINKED else ActiveSubspace()
        return UnlessHeavyTailed(DetrendedSobol(directions))
    if integrand.form == Form.DISCONTINUOUS and _is_rare(integrand, _RARE):
        return ImportanceSampling(Sobol())
    return Sobol() if integrand.dim == 1 else Sobol(ActiveSubspace())


def after_closed_form(claim: Claim) -> Method:
    affine = affine_normals(claim)
    if is_stepped(claim) and claim.dim >= _LONG and claim.jumps() is None:
        return DetrendedSobol(expensive=True)
    if affine is None or affine.all() or claim.dim > DENSE:
        return DetrendedSobol()
    # A count of jumps has no gradient, and is best drawn from an early axis of its own.
    if claim.dim == 2 or any(leg.weight == Form.DISCONTINUOUS for leg in leg_forms(claim)):
        return DetrendedSobol(np.eye(claim.dim)[affine.argsort(stable=True)])
    return DetrendedSobol()


def _repays_a_search(integrand: AbstractIntegrand) -> bool:
    """It does not if a kink is left inside an amount, or a discontinuity after many searches."""
    if roughest_amount(integrand) == Form.DISCONTINUOUS and not has_few_parts(integrand):
        return False
    return not _stays_kinked(integrand) or _is_rare(integrand, _FEW)


def _stays_kinked(integrand: AbstractIntegrand) -> bool:
    """Whether a continuous payoff has a kink inside an amount, which preintegration leaves."""
    if not _is_continuous(integrand):
        return False
    return any(leg.amount == Form.KINKED for leg in path_forms(decomposed(integrand)))


def _is_rare(integrand: AbstractIntegrand, points: int) -> bool:
    """Whether it is known to pay on fewer than so many pilot points."""
    return certainly(xp.count_nonzero(on_pilot(integrand)[0]) < points)


class PreintegratedPiecewise(Method):
    """`Preintegrated`, rotated by the differences that chose its direction."""

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        assert isinstance(integrand, Claim)
        direction, inner, spent = pilot_differences(integrand)
        return PreintegratedPlan(inner, direction, pilot=spent)


class PreintegratedNumerically(Method):
    """`Preintegrated` through the model, rotated by the gradients that chose its direction.

    The preintegrated function's own gradients rotate no better, and take seconds to compile.
    """

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        pilot, inner = PilotGradients(decomposed(integrand)), SobolPlan()
        if _is_continuous(integrand):
            if has_heavy_tail(integrand, pilot.values):
                return PartlyShifted().plan(integrand, key)
            if is_stepped(integrand) and _is_absorbed(pilot):
                return Sobol(BrownianBridge()).plan(integrand, key)
        if integrand.dim == 1:
            return PreintegratedPlan(inner, pilot.direction, pilot=PILOT)
        rows = Found(pilot.basis(ActiveSubspace().count_in(integrand.dim)))
        sampler = variance_scaling(pilot.values) if isinstance(integrand, Claim) else inner
        rotated = RotatedPlan(sampler, rows, "Gradients")
        return PreintegratedPlan(rotated, pilot.direction, shared=True, pilot=PILOT)


def _is_continuous(integrand: AbstractIntegrand) -> bool:
    return isinstance(integrand, Claim) and only_kinks(path_forms(integrand))


def _is_absorbed(pilot: PilotGradients) -> bool:
    """Whether a payoff often pays on paths that are absorbed, as a put's at a price of 0.

    Most of its variance is then in the time of absorption: on CEV puts numerical preintegration
    only halved the variance of Sobol points on the bridge, at 20 to 30 times their cost.
    """
    absorbed = (pilot.values != 0) & ~pilot.gradients.any(axis=1) & ~pilot.normals.any(axis=1)
    return certainly(absorbed.sum() >= _FEW)
