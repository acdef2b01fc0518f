"""One call option, one normal, and what each classical method gains on it.

The problem and the cuts are McLeish's. A variance factor is plain sampling's variance over the
method's, at an equal number of evaluations.
"""

import jax

import jaxsdmc as sd

jax.config.update("jax_enable_x64", True)

model = sd.BlackScholes(spot=10.0, rate=0.05, vol=0.2)
call = sd.European(strike=10.0, maturity=0.25)
key = jax.random.key(0)


def cut_at(*cuts):
    return sd.Stratified([1.0], allocation="optimal", cuts=cuts, pilot=20_000)


ladder = {  # each with its exact factor, where that is known
    "plain": (sd.Plain(), 1),
    "antithetic": (sd.Antithetic(), 1.95),
    "two strata": (cut_at(0.7), 4.92),
    "three strata": (cut_at(0.6, 0.85), 12.5),
    "six strata": (cut_at(0.47, 0.62, 0.75, 0.87, 0.96), 61.3),
    "shift by 1.3": (sd.ImportanceSampling(shift=1.3), ""),
    "control variates": (sd.ControlVariates(), ""),
}

print(f"{'method':18}{'price':24}{'factor':>10}{'exact':>8}")
plain_variance = None
for name, (method, exact) in ladder.items():
    found = sd.price(model, call, key, method=method, samples=2**22)
    variance = float(found.stderr) ** 2 * found.samples
    plain_variance = plain_variance or variance
    print(f"{name:18}{found!s:24}{plain_variance / variance:10,.2f}{exact:>8}")
