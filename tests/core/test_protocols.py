"""The optional abilities of models and plans are found in built-in classes and in a user's."""

import jax.numpy as jnp
import numpy as np

import jaxsdmc as sd
from jaxsdmc.core.protocols import MixtureModel
from jaxsdmc.core.subdivided import Subdivided
from jaxsdmc.greeks.axes import shifted
from jaxsdmc.greeks.parameters import spot_of

MODEL, CALL = sd.BlackScholes(50.0, 0.05, 0.3), sd.European(50.0, 1.0)


class Walk(sd.Model):
    initial: float

    def path(self, z, times):
        return sd.Path(times, self.initial, self.initial + jnp.cumsum(z), jnp.ones_like(times))


def test_a_model_is_a_mixture_if_it_overrides_the_hook():
    class Overriding(Walk):
        def mixture(self, z, times):
            return super().mixture(z, times)

    merton = sd.Merton(50.0, 0.05, 0.3, 1.0, 0.0, 0.1)
    found = [isinstance(each, MixtureModel) for each in (MODEL, Walk(1.0), merton, Overriding(1.0))]
    assert found == [False, False, True, True]
    assert not isinstance(Overriding(1.0), sd.Merton)
    assert Overriding(1.0).mixture(jnp.zeros(1), jnp.ones(1)) is None


def test_the_spot_is_found_under_either_name_and_through_a_finer_grid():
    assert (spot_of(MODEL), spot_of(sd.HullWhite(0.03, 0.1, 0.01))) == (50.0, None)
    moved = shifted(Subdivided(Walk(np.array(1.0)), 1), "spot", np.array([0.5]))
    assert spot_of(moved) == moved.model.initial == 1.5


def test_a_plan_prints_the_tuning_of_the_plans_that_it_wraps(key):
    method = sd.ImportanceSampling(sd.Stratified([1.0], strata=4), shift=[0.5])
    lines = repr(sd.plan(MODEL, CALL, key, method=method)).splitlines()
    assert lines[1:4] == ["  strata: 4", "  allocation: [0.25 0.25 0.25 0.25]", "  shift: [0.5]"]
