import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdmc as sd
from tests.driver.processes import together
from tests.judging import TIMES
from tests.sdmc.problems import SIZE, asian, database_mean, model, shared


@pytest.mark.parametrize("noise", ["random", "sobol"])
def test_a_path_drawn_again_by_rank_pays_what_was_stored(noise):
    database = shared(noise)
    ranks, payoffs = database.payoff_by_rank(model(), asian(), points=10 * SIZE)
    np.testing.assert_array_equal(ranks, np.arange(SIZE))
    np.testing.assert_allclose(payoffs, database.nominal_values, rtol=1e-6)
    # The order is by the amount, so paths that pay nothing are in order too.
    assert (np.diff(database.payoff_by_rank(model(), asian(0.0), points=SIZE)[1]) > 0).all()


def test_reordering_keeps_the_paths():
    lookback = sd.Lookback(1.0, TIMES)
    again = shared().reorder(model(), lookback)
    assert database_mean(again, model(), asian()) == pytest.approx(
        database_mean(shared(), model(), asian()), rel=1e-12
    )
    assert (np.diff(again.nominal_values) >= 0).all()
    assert shared().order_quality(model(), lookback) < 0.4
    assert again.order_quality(model(), lookback) > 0.999
    assert 0.9 < again.order_quality(model(0.1), lookback) < 0.99


def test_order_by_takes_a_key_and_a_distance():
    database = shared().reorder(model(), asian(), order_by=[jnp.mean, lambda s: 60 - s[-1]])
    z, _ = database.noise_at(np.arange(SIZE))
    paths = 50 * np.exp(0.005 * TIMES + 0.3 * np.cumsum(z, axis=1) / np.sqrt(12))
    assert (np.diff((paths[:, -1] <= 60).astype(int)) >= 0).all()
    assert (np.diff(paths.mean(axis=1)) < 0).sum() == 5  # it starts again in each of six bands


def test_a_users_payoff_is_ordered_as_the_product_that_it_spells_out():
    def knocked_out(s):
        return jnp.where(s[-1] < 60, jnp.maximum(s.mean() - 50, 0.0), 0.0)

    declared = sd.Barrier(sd.Asian(50.0, TIMES), [1.0], upper=60.0)
    first, second = (
        shared().reorder(model(), each).order for each in (declared, sd.Payoff(knocked_out, TIMES))
    )
    np.testing.assert_array_equal(first.indices, second.indices)


@pytest.mark.parametrize("strike", [30.0, 45.0, 50.0, 70.0])
def test_bounds_hold_the_databases_mean_when_the_strike_moves(strike):
    mean = database_mean(shared(), model(), asian(strike))
    low, high = shared().bounds(model(), asian(strike), strata=200)
    assert low <= mean <= high < low + 0.25
    assert shared().bounds(model(), asian(strike), strata=SIZE) == pytest.approx((mean, mean))


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        ((model(0.3001), asian()), "but model.vol moved"),
        ((model(rate=0.06), asian(45.0)), "but model.rate moved"),
        ((model(), sd.Asian(50.0, TIMES / 2, average="geometric")), "but times moved"),
        ((model(), sd.Asian(50.0, TIMES)), "ordered for another"),
        ((model(), asian(kind="put")), "ordered for another"),
        ((model(), sd.Barrier(asian(), TIMES, upper=1e3)), "not a monotone function"),
    ],
)
def test_bounds_are_refused_without_a_proof(problem, reason):
    with pytest.raises(ValueError, match=reason):
        shared().bounds(*problem)


def test_a_database_is_the_same_on_three_devices_and_in_another_process(tmp_path):
    flags = "--xla_force_host_platform_device_count=3"
    (ended,) = together([__name__, tmp_path / "three.sdmc"], XLA_FLAGS=flags)
    assert ended.status == 0, ended.err
    there, here = sd.Database.load(tmp_path / "three.sdmc"), _of_several_jobs()
    np.testing.assert_array_equal(there.order.indices, here.order.indices)
    np.testing.assert_array_equal(there.nominal_values, here.nominal_values)
    assert there.bounds(model(), asian(45.0)) == here.bounds(model(), asian(45.0))


def _of_several_jobs():
    return sd.Database.build(model(), asian(), jax.random.key(0), 70_000, devices=jax.devices())


def build(**changes):
    arguments = {"model": model(), "product": asian(), "key": jax.random.key(0), "size": SIZE}
    return sd.Database.build(**arguments | changes)


def given(vectors, **more):
    return sd.Database.from_noise(model(), asian(), vectors, **more)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build(size=1), "size must be a whole number, at least 2"),
        (lambda: build(size=2**31), "size must be at most"),
        (lambda: build(key=0), "key must be one JAX key"),
        (lambda: build(noise="halton"), "noise must be 'random' or 'sobol'"),
        (lambda: build(directions=np.ones(12)), "directions applies to"),
        (lambda: build(order_by="mean"), "order_by must be a function of the path"),
        (lambda: build(order_by=lambda s: s), "order_by must give 1 to 3 numbers"),
        (lambda: build(order_by=lambda s: jnp.log(s[0] - 50)), "the key must be a finite number"),
        (lambda: build(measure=lambda z: z), "returns a pair"),
        (lambda: build(product=sd.European(50, 0)), "no date after today"),
        (lambda: jax.jit(lambda vol: build(model=model(vol)))(0.3), "needs concrete numbers"),
        (lambda: given(np.ones((9, 11))), "rows of length 12"),
        (lambda: given(None), "vectors must be a matrix"),
        (lambda: given([[1.0], [1.0, 2.0]]), "vectors must be a matrix"),
        (lambda: given(np.full((9, 12), np.nan)), r"vectors\[0, 0\] must be finite"),
        (lambda: given(np.ones((9, 12)), weights=np.ones(8)), "weights has 8 entries"),
        (lambda: given(np.ones((9, 12)), weights=-np.ones(9)), "at least 0"),
        (lambda: given(np.ones((8, 12)), weights=[1 / 8] * 8), "multiply them by 8"),
        (lambda: shared().noise_at([SIZE]), "ranks must be from 0 to 4,095"),
        (lambda: shared().noise_at([0.5]), "ranks must be a list of whole numbers"),
        (lambda: shared().reorder(model(), sd.European(50, 1)), "paths of 12 normals"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


if __name__ == "__main__":
    import sys

    jax.config.update("jax_enable_x64", True)
    assert jax.device_count() == 3
    _of_several_jobs().save(sys.argv[1])
