import weakref
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsdmc as sd
from jaxsdmc.numerics.annotations import continuous, smooth
from jaxsdmc.runtime.caches import remembered
from jaxsdmc.runtime.program import Program
from jaxsdmc.tracing.hoisting import hoisted
from jaxsdmc.tracing.smoothness import Dependence, Form, Smoothness, dependence, forms
from tests.judging import MODEL

X = np.ones(3)


def declared_smooth(x):
    with smooth():
        return jnp.where(x > 0, x**3, 0.0)


@pytest.mark.parametrize(
    ("fn", "form"),
    [
        (lambda x: jnp.maximum(X, 2), Form.CONSTANT),
        (lambda x: 3 - x[::-1] / 2, Form.POINTWISE),
        (lambda x: x[1:] - x[:-1], Form.AFFINE),
        (lambda x: x.mean() + x @ X, Form.AFFINE),
        (lambda x: x * x, Form.SMOOTH),
        (declared_smooth, Form.SMOOTH),
        (jax.nn.relu, Form.KINKED),
        (lambda x: lax.scan(lambda c, y: (abs(y), c), 0.0, x)[1], Form.KINKED),
        (lambda x: x[x.argmax()], Form.DISCONTINUOUS),
        (
            lambda x: lax.while_loop(
                lambda s: s[0] < 9, lambda s: (2 * s[0], s[1] + 1), (x[0], 0.0)
            )[1],
            Form.DISCONTINUOUS,
        ),
    ],
)
def test_forms(fn, form):
    assert forms(lambda _, x: fn(x), None, X) == form


KNOTS, TABLE = np.array([-1.0, 0.0, 2.0]), np.arange(9.0).reshape(3, 3) % 4


@jax.jit
def _interp(x, knots, values):
    """It has the name of JAX's own, but takes the nearest value."""
    return values[abs(x - knots).argmin()]


ROUGHNESS = {
    Form.SMOOTH: {
        "logarithm of a price": lambda x: jnp.log(50 * jnp.exp(x)),
        "ratio of prices": lambda x: jnp.exp(x[0]) / jnp.exp(x).mean(),
        "root of a positive sum": lambda x: jnp.sqrt((x**2).sum() + jnp.exp(x) @ X),
        "shares": lambda x: jnp.exp(x) / jnp.exp(x).sum() + 1 / (1 + x * x),
        "whole powers": lambda x: x**3 + x**2.0 + 2.0**x,
        "compounding": lambda x: 1 / lax.scan(lambda c, y: (c * jnp.exp(y), c), 1.0, x)[0],
        "angle in a half plane": lambda x: jnp.arctan2(x[0], jnp.exp(x[1])),
        "fixed system": lambda x: jnp.linalg.solve(TABLE + 9 * np.eye(3), x),
        "fixed place in a table": lambda x: jnp.interp(0.5, KNOTS, x * x),
    },
    Form.KINKED: {
        "root of a square": lambda x: jnp.sqrt(x**2),
        "square written out": lambda x: (x * x - 2 * x + 1) ** 0.5,
        "norm": jnp.linalg.norm,
        "deviation": jnp.std,
        "arccosine of a cosine": lambda x: jnp.arccos(jnp.cos(x)),
        "sorted keys": lambda x: lax.sort_key_val(x, X.cumsum())[0],
        "eigenvalues": lambda x: jnp.linalg.eigvalsh(jnp.diag(x)),
        "interpolation": lambda x: jnp.interp(x, KNOTS, TABLE[0], "extrapolate"),
        "interpolation in a loop": lambda x: lax.map(lambda y: jnp.interp(y, KNOTS, TABLE[0]), x),
        "grid": lambda x: jnp.interp(
            x[0], KNOTS, jax.vmap(jnp.interp, (None, 1, 0))(x[1], KNOTS[:, None] * X, TABLE)
        ),
    },
    Form.DISCONTINUOUS: {
        "sign as a quotient": lambda x: abs(x) / x,
        "sign by a root": lambda x: x * lax.rsqrt(x * x),
        "sign by a power": lambda x: x * (x**2) ** -0.5,
        "cusp": lambda x: abs(x) ** 0.1,
        "capped pole": lambda x: jnp.arctan(x**-1),
        "pole reached in a loop": lambda x: lax.scan(lambda c, y: (c - y * y, c), 9.0, x)[0] ** -1,
        "logarithm of a square": lambda x: jnp.log(x**2),
        "angle": lambda x: jnp.arctan2(x[0], x[1]),
        "complex logarithm": lambda x: jnp.log(lax.complex(x[0], x[1])).imag,
        "tangent": lambda x: jnp.arctan(jnp.tan(x)),
        "sorted values": lambda x: lax.sort_key_val(x, X.cumsum())[1],
        "eigenvectors": lambda x: jnp.linalg.eigh(jnp.diag(x))[1],
        "replaced NaN": lambda x: jnp.where(jnp.isnan(jnp.sqrt(x)), 0.0, 1.0),
        "half precision": lambda x: x.astype(jnp.bfloat16).astype(float),
        "callback": lambda x: jax.pure_callback(np.floor, X, x),
        "unlisted primitive": lambda x: lax.reduce(x, 0.0, lambda a, b: lax.rem(a, b), (0,)),
        "interpolation with a cliff": lambda x: jnp.interp(x, KNOTS, TABLE[0], right=0.0),
        "interpolation's slope": jax.grad(lambda x: jnp.interp(x[0], KNOTS, TABLE[0])),
        "interpolation's namesake": lambda x: _interp(x[0], KNOTS, TABLE[0]),
    },
}


@pytest.mark.parametrize(("form", "name"), [(f, n) for f in ROUGHNESS for n in ROUGHNESS[f]])
def test_a_program_is_smooth_only_where_it_is_known_to_be(form, name):
    assert forms(lambda _, x: ROUGHNESS[form][name](x), None, X) == form


@pytest.mark.parametrize(
    ("weights", "form"), [([1, 2, 3], Form.SMOOTH), ([1, -2, 3], Form.DISCONTINUOUS)]
)
def test_the_signs_of_a_programs_constants_are_known(weights, form):
    program = Program.trace(lambda x: 1 / (jnp.exp(x) @ jnp.array(weights, float)), X)
    assert forms(lambda program, x: program(x), program, X) == form


def test_ranges_hold_what_random_programs_compute():
    rng = np.random.default_rng(0)
    unary = [lax.neg, lax.abs, lax.exp, lax.sqrt, lax.rsqrt, lax.log, lax.tanh, lax.square, lax.sin]
    unary += [lax.log1p, lax.cumsum, lambda x: x**-1, lambda x: x**3, lambda x: x**0.3]
    binary = [lax.add, lax.sub, lax.mul, lax.div, lax.max, lax.min]
    x = rng.normal(size=(64, 3))

    def program(x):
        values = [x, -x[::-1], *(jnp.full(x.shape, c) for c in (0.0, 0.5, -2.0))]
        for _ in range(400):
            op = rng.choice(unary + 2 * binary)
            chosen = rng.integers(min(len(values), 30), size=1 + (op in binary))
            values.append(op(*(values[i] for i in chosen)))
        return values

    traced = jax.make_jaxpr(program)(x)
    found = Smoothness().run(traced, [Dependence(Form.POINTWISE)])
    assert sum(each.range.low > -np.inf for each in found) > 100
    for each, value in zip(found, jax.core.eval_jaxpr(traced.jaxpr, traced.consts, x), strict=True):
        value = np.asarray(value)[np.isfinite(value)]
        slack = 1e-12 * (1 + abs(value))
        assert np.all((each.range.low <= value + slack) & (value - slack <= each.range.high))


def test_only_parameters_that_move_a_discontinuity_are_blamed_for_it():
    def fn(p, x):
        return jnp.where(x[0] > p[0], p[1], 0.0) + jnp.maximum(x[1], p[2]) + (p[3] > 0)

    found = dependence(fn, [np.ones(())] * 4, X)
    assert (found.discontinuities, found.kinks) == (0b0001, 0b0101)


def test_programs_are_equal_only_if_they_compute_the_same():
    def trace(number, table):
        return Program.trace(lambda x: jax.jit(lambda y: y * table)(x) + number, X)

    first = trace(1.0, np.arange(3.0))
    assert trace(1.0, np.arange(3.0)).code == first.code
    assert trace(1.0 + 1e-15, np.arange(3.0)).code != first.code
    assert trace(1.0, np.arange(3.0) + 1).code != first.code


def test_hoisting_moves_constant_work_out_of_the_loop():
    def run(a):
        step = hoisted(lambda i: jnp.sin(a) * i, 0.0)
        return lax.map(step, jnp.arange(3.0))

    steps = jax.make_jaxpr(run)(1.0).eqns
    assert "sin" in [step.primitive.name for step in steps]
    np.testing.assert_allclose(run(1.0), np.sin(1.0) * np.arange(3))


def test_a_result_is_remembered_for_one_object_and_only_while_it_lives():
    double = remembered(lambda x: 2 * x)
    first, twin = np.ones(2), np.ones(2)
    assert double(first) is double(first)
    assert double(twin) is not double(first)
    result = weakref.ref(double(first))
    del first
    assert result() is None


def scaled_slope(factor):
    fn = jax.custom_jvp(lambda x: x)
    fn.defjvps(lambda change, _, x: factor * change)
    return fn


def scaled_bend(factor):
    """Only the rule of its rule shows the factor."""
    fn = jax.custom_jvp(lambda x: x * x / 2)
    fn.defjvps(lambda change, _, x: scaled_slope(factor)(x) * change)
    return fn


def scaled_pull(factor):
    fn = jax.custom_vjp(lambda x: x)
    fn.defvjp(lambda x: (x, None), lambda _, weight: (factor * X * weight,))
    return fn


def declared(scope):
    def fn(x):
        with scope():
            return jnp.where(x > 0, x, 0.0)

    return fn


def called_back(fn):
    return lambda x: jax.pure_callback(
        fn, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
    )


@pytest.mark.parametrize(
    ("make", "one", "other"),
    [
        (scaled_slope, 1.0, 2.0),
        (scaled_bend, 1.0, 2.0),
        (scaled_pull, 1.0, 2.0),
        (declared, nullcontext, continuous),
        (declared, smooth, continuous),
        (called_back, lambda x: x, lambda x: 2 * x),
    ],
)
def test_programs_that_print_alike_may_differ(make, one, other):
    first, twin, second = (Program.trace(jax.jit(make(x)), X).code for x in (one, one, other))
    assert first == twin
    assert first != second


def test_payoffs_that_print_alike_have_their_own_results(key):
    def results(fn):
        payoff = sd.Payoff(lambda s: fn(s[-1]), [1.0])
        return sd.greeks(MODEL, payoff, key, which="delta", method=sd.Plain(), samples=64)

    once, twice = (results(called_back(lambda x, n=n: n * x)).price for n in (1, 2))
    assert float(twice.value) == pytest.approx(2 * float(once.value))
    once, twice = (results(scaled_slope(n)).delta for n in (1.0, 2.0))
    assert float(twice.value) == pytest.approx(2 * float(once.value))
    assert results(declared(nullcontext)).delta.method.startswith("likelihood ratio")
    assert results(declared(continuous)).delta.method.startswith("pathwise")


def test_only_a_divisor_moves_a_pole():
    found = dependence(lambda p, z: p[0] * z / (z - p[1]), (np.ones(()), np.ones(())), np.zeros(()))
    assert (found.form, found.discontinuities) == (Form.DISCONTINUOUS, 0b10)


@pytest.mark.parametrize(
    ("payoff", "is_discontinuous"),
    [
        (lambda s: s[1] / s[0], False),
        (lambda s: s[1] / s.mean(), False),
        (lambda s: abs(s[0]) / s[0], True),
        (lambda s: s[1] / (s[0] - 1), True),
    ],
)
def test_a_return_on_a_stepped_state_has_no_pole(payoff, is_discontinuous):
    def value(start, z):
        return payoff(2 * jax.lax.scan(lambda x, move: (x + move,) * 2, start, z)[1])

    assert bool(dependence(value, np.ones(()), np.zeros(2)).discontinuities) == is_discontinuous
