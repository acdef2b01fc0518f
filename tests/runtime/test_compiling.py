import gc

import jax
import numpy as np
import pytest

import jaxsdmc as sd
from jaxsdmc.runtime.compiler_options import CPU_OPTIONS, compile_with
from jaxsdmc.runtime.compiling import Compiled, compiled
from tests.judging import MODEL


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


def test_a_transposed_array_keeps_its_order():
    """With its older emitters, XLA can drop a transpose that is not fused into a loop."""
    x = np.random.default_rng(0).normal(size=(8, 12, 3))
    passes = "xla_disable_hlo_passes"
    unfused = CPU_OPTIONS | {passes: CPU_OPTIONS[passes] + ",fusion"}
    turned = compile_with(jax.jit(lambda x: x.swapaxes(1, 2).reshape(-1, 12)).lower(x), unfused)
    np.testing.assert_array_equal(turned(x), x.swapaxes(1, 2).reshape(-1, 12))


def test_a_program_that_was_started_compiles_once(compiles):
    doubled = compiled(lambda x: 2 * x)
    doubled.start(np.ones(3)), doubled.start(np.zeros(3))
    np.testing.assert_array_equal(doubled(np.ones(3)), 2.0)
    assert len(compiles) == 1


def test_the_collector_is_left_as_it_was_found():
    def refuse(x):
        assert not gc.isenabled()
        raise ValueError("not this")

    for switch in gc.disable, gc.enable:
        switch()
        with pytest.raises(ValueError, match="not this"):
            compiled(refuse)(np.ones(3))
        assert gc.isenabled() == (switch is gc.enable)


@pytest.mark.parametrize("verb", [sd.price, sd.greeks])
def test_the_probable_kernel_is_the_one_that_runs(verb, compiles, key):
    """The dates are a number that no other test has, so all of it compiles here."""
    asian = sd.Asian(50, sd.grid(1, 19 if verb is sd.price else 21))
    verb(MODEL, asian, key, samples=2**12, **({} if verb is sd.price else {"which": ["delta"]}))
    assert compiles.count("jit(job)") == 1
    assert compiles.count("jit(_differentiate)") == 1
