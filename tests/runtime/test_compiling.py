import jax
import numpy as np

from jaxsdmc.runtime.compiling import Compiled


def test_an_option_that_xla_lacks_is_tried_once_and_the_others_are_kept(monkeypatch):
    tried, compile_ = [], jax.stages.Lowered.compile

    def noted(lowered, options=None):
        tried.append(options)
        return compile_(lowered, options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", noted)
    known = {"xla_backend_optimization_level": 1}
    given = {**known, "xla_option_of_another_release": True}
    doubled = Compiled(lambda x: 2 * x, given)
    for size in (1, 2):
        np.testing.assert_array_equal(doubled(np.ones(size)), 2.0)
    assert tried == [given, known, known]
