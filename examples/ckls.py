"""A short rate of your own: Chan, Karolyi, Longstaff and Sanders's, written as an `SDE`.

dr = kappa (theta - r) dt + vol r^gamma dW. At gamma = 1/2 it is Cox, Ingersoll and Ross's model,
whose bonds have a closed form. At any other power they have none.
"""

import jax
import jax.numpy as jnp

import jaxsdmc as sd

jax.config.update("jax_enable_x64", True)


def drift(t, r, p):
    return p["kappa"] * (p["theta"] - r)


def diffusion(t, r, p):
    # A step may overshoot 0, where the power has no value, and above gamma = 1 a rare path would
    # explode without the cap.
    return p["vol"] * jnp.clip(r, 1e-12, 0.5) ** p["gamma"]


def ckls(gamma, today=0.04):
    """Scaled so that today's rate moves by about 1% a year, whatever the power."""
    params = {"kappa": 0.5, "theta": 0.05, "vol": 0.01 / today**gamma, "gamma": gamma}
    return sd.ShortRate(sd.SDE(today, drift, diffusion, params))


bond, key = sd.ZeroCouponBond(maturity=3), jax.random.key(0)
for gamma in (0.5, 1.0, 1.5):
    estimate = sd.price(ckls(gamma), bond, key, tol=2e-5)
    print(f"gamma {gamma}: {estimate}, with a time-stepping bias of {estimate.bias:.0e}")

exact = sd.CIR(0.04, 0, kappa=0.5, theta=0.05, vol=0.05).bond_price(0.04, 0.0, 3.0)
print(f"closed form at gamma 0.5: {exact:.6f}")
