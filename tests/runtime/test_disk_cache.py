"""The persistent cache. A new `compiled` function remembers nothing, as a new process would."""

import json
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from jax.interpreters import batching, mlir

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim
from jaxsdmc.core.pilot import whole_value
from jaxsdmc.runtime import disk_cache
from jaxsdmc.runtime.compiling import compiled
from tests.judging import MODEL

Z = np.ones(1)
SCRIPT = """
import json, sys, jax, jaxsdmc as sd
jax.config.update("jax_enable_x64", True)
key, events = jax.random.key(0), []
sd.use_cache(sys.argv[1] or False)
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
model, asian = sd.BlackScholes(50, 0.05, 0.3), sd.Asian(50, sd.grid(1, 3))
found = [sd.price(model, asian, key, tol=1e-4), *sd.price_many([(model, asian, key)], tol=1e-3)]
print(json.dumps([[each.replicates.tolist() for each in found], len(events)]))
"""


@pytest.fixture
def folder(tmp_path):
    yield sd.use_cache(tmp_path / "cache")
    sd.use_cache(False)


def value(integrand):
    return float(compiled(whole_value)(integrand, Z))


def call(strike=40.0):
    return Claim(MODEL, sd.European(strike, 1))


def test_a_later_process_neither_traces_nor_compiles_and_gets_the_same_numbers(tmp_path):
    def run(folder):
        return json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT, str(folder)]))

    (without, _), (filling, work), (filled, left) = run(""), run(tmp_path), run(tmp_path)
    assert without == filling == filled
    assert work > 0
    assert left == 0


def test_an_entry_serves_other_numbers(folder, compiles):
    first = value(call(40.0))
    compiles.clear()
    assert value(call(41.0)) == pytest.approx(first - np.exp(-0.05))
    assert not compiles


@pytest.mark.parametrize("damage", ["a bit", "the end", "all", "another entry"])
def test_a_damaged_entry_is_compiled_and_written_again(damage, folder, compiles):
    value(Claim(MODEL, sd.Digital(40, 1)))
    (other,) = folder.glob("whole_value-*")
    expected = value(call())
    (entry,) = set(folder.glob("whole_value-*")) - {other}
    whole = bytearray(entry.read_bytes())
    whole[len(whole) // 2] ^= 1
    broken = {"a bit": whole, "the end": entry.read_bytes()[:-1], "all": b""}
    entry.write_bytes(broken.get(damage, other.read_bytes()))
    compiles.clear()
    assert value(call()) == value(call()) == expected
    assert len(compiles) == 1


@pytest.mark.parametrize("part", ["_source", "_machine"])
def test_other_source_or_another_machine_finds_no_entry(part, folder, compiles, monkeypatch):
    value(call())
    monkeypatch.setattr(disk_cache, part, lambda: b"another")
    compiles.clear()
    value(call())
    assert len(compiles) == 1


def test_source_that_changed_after_it_was_imported_has_no_digest(monkeypatch):
    monkeypatch.setattr(disk_cache, "_IMPORTED", 0.0)
    assert disk_cache._source.__wrapped__() is None


class Fixed(sd.Product):
    date: sd.Dates

    def legs(self, path):
        return [sd.Leg(AMOUNT * path.at(self.date) ** 0)]


AMOUNT = 1.0


def test_a_users_class_is_traced_again_since_its_code_may_have_changed(
    folder, compiles, monkeypatch
):
    def paid():
        claim = Claim(MODEL, Fixed(sd.Dates(1.0)))
        return float(compiled(Claim.legs)(claim, Z)[0].amount)

    assert paid() == 1
    compiles.clear()
    assert paid() == 1
    assert not compiles
    monkeypatch.setitem(globals(), "AMOUNT", 2.0)
    assert paid() == 2


def test_a_users_function_is_known_by_what_it_computes(folder, compiles):
    def function(scale):
        return sd.Integrand(lambda z: scale * jnp.exp(z[0]), 1)

    assert value(function(1.0)) == pytest.approx(np.e)
    compiles.clear()
    assert value(function(1.0)) == pytest.approx(np.e)
    assert not compiles
    assert list(folder.glob("whole_value-*"))
    assert value(function(1 + 1e-12)) > value(function(1.0))


def test_a_users_primitive_is_not_known_by_its_name(folder):
    def function(scale):
        primitive = core.Primitive("scaled")
        primitive.def_abstract_eval(lambda x: x)
        batching.defvectorized(primitive)
        mlir.register_lowering(primitive, mlir.lower_fun(lambda x: scale * x, False))
        return sd.Integrand(lambda z: primitive.bind(z[0]), 1)

    assert value(function(2.0)) == 2
    assert value(function(3.0)) == 3


def test_a_program_that_calls_python_is_not_kept(folder):
    def function(scale):
        shape = jax.ShapeDtypeStruct((), float)
        return sd.Integrand(lambda z: jax.pure_callback(lambda x: scale * x, shape, z[0]), 1)

    assert [value(function(scale)) for scale in (2.0, 3.0)] == [2, 3]
    assert not [*folder.glob("whole_value-*"), *folder.glob("program-*")]


def test_what_jaxs_own_cache_holds_is_not_copied(folder):
    """A program that was loaded from there would be stored without its kernels."""
    usual = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        expected = value(call())
        shutil.rmtree(folder), folder.mkdir()
        assert value(call()) == value(call()) == expected
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", usual)


def test_a_folder_that_has_gone_only_makes_runs_slower(folder):
    expected = value(call())
    shutil.rmtree(folder)
    assert value(call()) == expected


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such modes")
def test_a_bad_folder_is_refused_and_the_cache_is_left_off(folder, tmp_path):
    with pytest.raises(ValueError, match="folder must be a path"):
        sd.use_cache(None)
    folder.chmod(0o777)
    with pytest.raises(PermissionError, match="other users can write"):
        sd.use_cache(folder)
    value(call())
    assert not any(folder.iterdir())
