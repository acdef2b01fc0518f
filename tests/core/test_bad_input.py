import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdmc as sd
from tests.judging import ASIAN, MODEL

KEY = jax.random.key(0)
TWO = sd.BlackScholes([50, 60], 0.05, 0.3)
CALL = sd.European(50, 1)

MISTAKES = {
    "vol must be finite and at least 0, but is -0.3": lambda: sd.BlackScholes(50, 0.05, -0.3),
    r"spot\[1\] must be positive and finite, but is nan": lambda: sd.BlackScholes(
        [1, np.nan], 0, 1
    ),
    "rate must be finite, but is inf": lambda: sd.BlackScholes(50, np.inf, 0.3),
    "rate must be a number, but is '5%'": lambda: sd.BlackScholes(50, "5%", 0.3),
    r"vol.values\[1\] must be finite and at least": lambda: sd.BlackScholes(
        1, 0, sd.Curve([1, 2], [1, -1])
    ),
    "vol has 3 entries, but spot has 2": lambda: sd.BlackScholes([1, 2], 0, [1, 2, 3]),
    "lowest eigenvalue is -0.2": lambda: sd.BlackScholes([1] * 3, 0, 1, 0, -0.6),
    "must be symmetric": lambda: sd.BlackScholes([1, 1], 0, 1, 0, [[1, 0.5], [0.2, 1]]),
    "1 on its diagonal": lambda: sd.BlackScholes([1, 1], 0, 1, 0, [[0.04, 0], [0, 0.04]]),
    r"correlation has shape \(3, 3\)": lambda: sd.BlackScholes([1, 1], 0, 1, 0, np.eye(3)),
    "times must increase, but are": lambda: sd.Curve([2, 1], [0.1, 0.2]),
    r"times must increase, but times\[2\] = 0.4 follows 0.5": lambda: sd.Asian(50, [0.1, 0.5, 0.4]),
    "maturity must be finite and at least 0, but is -1": lambda: sd.European(50, -1),
    "strike must be finite, but is nan": lambda: sd.European(np.nan, 1),
    r"strike must be a number, but has shape \(2,\)": lambda: sd.European([45, 50], 1),
    "kind must be 'call' or 'put', but is 'Call'": lambda: sd.European(50, 1, "Call"),
    "at least one fixing": lambda: sd.Asian(50, []),
    "before the last of times": lambda: sd.Asian(50, [1, 2], maturity=1.5),
    "lower must be below upper": lambda: sd.Barrier(CALL, [1], lower=60, upper=40),
    "needs lower or upper": lambda: sd.Barrier(CALL, [1]),
    "after the maturity": lambda: sd.Barrier(CALL, [2], upper=60),
    "n must be a whole number": lambda: sd.grid(1, 0),
    "maturity must be concrete": lambda: jax.jit(lambda t: sd.European(50, t))(1.0),
    "option on one asset": lambda: sd.price(TWO, CALL, KEY),
    "option on several assets": lambda: sd.price(MODEL, sd.BestOf(50, 1), KEY),
    "weights has 3 entries": lambda: sd.price(TWO, sd.Basket(50, 1, [1, 1, 1]), KEY),
    "fn must return one number": lambda: sd.price(MODEL, sd.Payoff(jnp.exp, [1, 2]), KEY),
    "model must be a Model": lambda: sd.price(CALL, MODEL, KEY),
    "but is the class Plain": lambda: sd.price(MODEL, CALL, KEY, method=sd.Plain),
    "key must be one JAX key": lambda: sd.price(MODEL, CALL, 0),
    "samples or a tolerance, not both": lambda: sd.price(MODEL, CALL, KEY, samples=99, tol=1),
    "tol must be positive": lambda: sd.price(MODEL, CALL, KEY, tol=0),
    "samples must be at most": lambda: sd.price(MODEL, CALL, KEY, method=sd.Plain(), samples=1e12),
    "but is -1": lambda: sd.price(eqx.tree_at(lambda m: m.vol, MODEL, -1.0), CALL, KEY),
    "plan for 12 normals": lambda: sd.price(MODEL, CALL, KEY, method=sd.plan(MODEL, ASIAN, KEY)),
    "give samples instead": lambda: jax.jit(
        lambda k: sd.price(MODEL, CALL, k, method=sd.Plain(), tol=1)
    )(KEY),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


def test_a_traced_mistake_gives_nan_and_no_plausible_number():
    def run(vol):
        return sd.price(sd.BlackScholes(50, 0.05, vol), CALL, KEY, method=sd.Plain(), samples=1024)

    found = jax.vmap(run)(np.array([0.3, -0.3]))
    np.testing.assert_array_equal(np.isnan(found.value), [False, True])
    np.testing.assert_array_equal(found.converged, [True, False])
    assert "outside its domain" in found.reason
