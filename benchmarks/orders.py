"""The measured orders of the schemes, and how multilevel cost grows as the error falls.

Run: python -m benchmarks.orders
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdmc as sd
from benchmarks.harness import check, machine, show
from jaxsdmc.stepping.refinement import joined
from tests.judging import black_scholes
from tests.references import case

STEPS = np.array([4, 8, 16, 32])


def sinh_process(scheme):
    """Its solution is `sinh(asinh(x) + t + W)`."""
    coefficients = (lambda t, x, _: x / 2 + jnp.hypot(1, x), lambda t, x, _: jnp.hypot(1, x))
    return sd.SDE(0.5, *coefficients, scheme=scheme)


def changes(z, problem):
    """What each halving of the steps changes: the payoff, and the square of the last value's."""
    model, times, strike = problem
    timelines = jnp.stack([joined(times, STEPS[-1] // steps) for steps in STEPS])
    ends = jax.lax.map(lambda times: model.path(z, times).values[-1], timelines)
    return jnp.stack([jnp.diff(jnp.maximum(ends - strike, 0)), jnp.diff(ends) ** 2])


def orders(name, model, maturity, strike):
    problem = model, sd.grid(maturity, STEPS[-1]), strike
    found = sd.expectation(
        changes, model.dim(STEPS[-1]), KEY, params=problem, method=sd.Sobol(), samples=2**18
    )
    (weak, squares), (noise, _) = np.asarray(found.value), np.asarray(found.stderr)
    x = -np.log(STEPS[1:])
    line, spread = np.polyfit(x, np.log(abs(weak)), 1, w=abs(weak) / noise, cov="unscaled")
    strong = np.polyfit(x, np.log(squares) / 2, 1)[0]
    shown = ", ".join(f"{each:.2g}" for each in weak)
    return name, f"{line[0]:.2f} ± {spread[0, 0] ** 0.5:.2f}", f"{strong:.2f}", shown


def multilevel(scheme, tolerances=(0.08, 0.04, 0.02, 0.01)):
    """Cost is time steps simulated for the estimate; plain sampling's is on the same steps."""
    coefficients = (lambda t, x, _: 0.05 * x, lambda t, x, _: 0.2 * x)
    model, call = sd.SDE(100, *coefficients, rate=0.05, scheme=scheme), sd.European(100, 1)
    plain = sd.price(model, call, KEY, method=sd.Plain(), samples=2**14)
    rows = []
    for tol in tolerances:
        plan = sd.plan(model, call, KEY, method=sd.Multilevel(), tol=tol)
        estimate = sd.price(model, call, KEY, method=plan, tol=tol)
        check("Multilevel", estimate.value, estimate.stderr, black_scholes(100, 100, 0.05, 0.2, 1))
        cost = estimate.samples * plan.work
        single = plain.samples * float(plain.stderr / estimate.stderr) ** 2 * plan.steps
        rows.append((tol, estimate, float(estimate.bias), plan.steps, cost, single / cost))
    power = -np.polyfit(np.log(tolerances), np.log([row[4] for row in rows]), 1)[0]
    title = f"Multilevel, {type(scheme).__name__}: cost grows as 1 / error^{power:.2f}"
    show(title, ["tol", "estimate", "bias", "steps", "cost", "saving"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    KEY = jax.random.key(0)
    schemes = [sd.Euler(), sd.Milstein(), sd.WeakOrder2(), sd.RungeKutta()]
    problems = [(type(each).__name__, sinh_process(each), 0.5, 0.0) for each in schemes] + [
        ("CIR's own", sd.CIR(100, 0, 1.5, 100, 8), 2.0, 100.0),
        ("CEV's own, absorbed", case("cev_absorbed").model, 3.0, 0.9),
        ("Heston's own", case("heston_lewis_call_k100").model, 1.0, 100.0),
    ]
    columns = ["scheme", "weak order", "strong order", "change in the call, at 8, 16 and 32 steps"]
    show(machine(), columns, [orders(*each) for each in problems])
    multilevel(sd.Euler())
