"""Calls inside `jax.set_mesh`, in a fresh process, since JAX fixes its devices when it starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import jaxsdmc as sd
from tests.driver.processes import together
from tests.driver.scenarios import refusal, report

TIMES = sd.grid(1.0, 3)
QUICK = {"method": sd.Plain(), "samples": 2048}


def problem(spot=50.0):
    """Its JAX arrays belong to whatever mesh is set."""
    return sd.BlackScholes(spot, 0.05, jnp.array(0.3)), sd.Asian(50.0, TIMES), jax.random.key(0)


def value(spot, **where):
    return sd.price(*problem(spot), **QUICK, **where).value


def closing_over_an_array():
    (model, _, key), levels = problem(), jnp.array([40.0, 50.0, 60.0])
    payoff = sd.Payoff(lambda s: jnp.interp(s, levels, levels**2).mean(), TIMES)
    return sd.price(model, payoff, key, **QUICK).value


CALLS = {
    "price": lambda: value(50.0) + jnp.ones(()),
    "on one device": lambda: value(50.0, devices=jax.devices()[1]),
    "closure": closing_over_an_array,
    "greeks": lambda: sd.greeks(*problem(), which="delta", **QUICK).delta.value,
    "price_many": lambda: next(sd.price_many([problem()], rtol=1e-2)).value,
    "Database": lambda: sd.Database.build(*problem(), size=256).nominal_values[-3:],
}


def results():
    return {name: np.asarray(call()).tolist() for name, call in CALLS.items()}


def test_a_mesh_changes_no_result():
    (ended,) = together(["tests.driver.test_meshes"])
    assert ended.status == 0, ended.err
    found = ended.findings
    for name in CALLS:
        np.testing.assert_allclose(found["inside"][name], found["after"][name], rtol=1e-6)
    assert found["grad"] == pytest.approx(found["after"]["greeks"], rel=1e-9)
    for each in found["automatic"], *found["vmap"]:
        assert each == pytest.approx(found["after"]["on one device"], rel=1e-9)
    assert "devices must be all 2 of the mesh's" in found["part of the mesh"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    # A mesh comes first, so that the library compiles inside it.
    with jax.set_mesh(jax.make_mesh((2,), ("x",), (AxisType.Explicit,))):
        report("inside", results())
        report("grad", float(jax.grad(value)(50.0, devices=jax.devices())))
        report(
            "vmap", jax.vmap(value)(jax.device_put(np.full(2, 50.0), PartitionSpec("x"))).tolist()
        )
        on_one = jax.jit(lambda spot: value(spot, devices=jax.devices()[0]))
        report("part of the mesh", refusal(lambda: on_one(50.0)))
    with jax.set_mesh(jax.make_mesh((1, 2), ("x", "y"), (AxisType.Auto,) * 2)):
        report("automatic", float(value(50.0)))
    report("after", results())
