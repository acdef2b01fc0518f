"""Calls that are apt to take long or much memory, each as a fresh process.

Run: python -m benchmarks.hard_calls
"""

import time

from benchmarks.harness import machine, peak_megabytes, show

SET_UP = """
import sys, jax, jax.numpy as jnp, jaxsdmc as sd
jax.config.update("jax_enable_x64", True)
key, call = jax.random.key(0), sd.European(100, 1)
limits = {"rtol": 2e-3, "max_samples": 2**17}
times, spots = jnp.linspace(0, 2, 5), jnp.linspace(40, 200, 17)
grid = 0.2 * (100 / spots) ** 0.4 * (1 + times[:, None] / 10)

def smile(t, s):
    return jnp.interp(s, jnp.array([60.0, 100, 150]), jnp.array([0.3, 0.2, 0.18]))

def surface(t, s):
    return jnp.interp(t, times, jax.vmap(lambda row: jnp.interp(s, spots, row))(grid))
"""

CALLS = {
    "Greeks of a 12-date corridor under Heston": (
        "sd.greeks(sd.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.3, -0.7), "
        "sd.Payoff(lambda s: jnp.mean(s > 100), sd.grid(1, 12)), key)"
    ),
    "Greeks of a call under an interpolated smile": (
        "sd.greeks(sd.LocalVol(100, 0.03, smile), call, key)"
    ),
    "The same on a 5 × 17 surface": "sd.greeks(sd.LocalVol(100, 0.03, surface), call, key)",
    "A CEV put with 13% of paths absorbed": (
        "sd.price(sd.CEV(100, 0.07056, 880.6, -0.6269, 0.01315), "
        "sd.European(48.01, 1.215, 'put'), key, **limits)"
    ),
    "One with 46% absorbed": (
        "sd.price(sd.CEV(100, -0.004214, 7021, -0.9743, 0.0272), "
        "sd.European(35.88, 2.746, 'put'), key, **limits)"
    ),
}


def row(name, call):
    began = time.perf_counter()
    megabytes = peak_megabytes(f"{SET_UP}\nprint({call}, file=sys.stderr)")
    return name, time.perf_counter() - began, round(megabytes)


if __name__ == "__main__":
    show(machine(), ("call", "seconds", "peak MB"), [row(*each) for each in CALLS.items()])
