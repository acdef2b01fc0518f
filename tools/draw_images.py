"""Draw one picture of each kind, as the documentation shows them.

python tools/draw_images.py [FOLDER]
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxsdmc as sd
from jaxsdmc import plots

jax.config.update("jax_enable_x64", True)

KEY = jax.random.key(0)
TIMES = sd.grid(1.0, 64)
MODEL = sd.BlackScholes(spot=50.0, rate=0.05, vol=0.3)
ASIAN = sd.Asian(strike=50.0, times=TIMES)
STRATIFIED = sd.Stratified(sd.LinearApproximation(), strata=50, allocation="optimal")


def convergence():
    methods = {
        "plain": sd.Plain(),
        "stratified": STRATIFIED,
        "control variates": sd.ControlVariates(),
        "rotated Sobol": sd.Sobol(sd.ActiveSubspace()),
        "default": sd.Auto(),
    }
    runs = [sd.compare(MODEL, ASIAN, KEY, methods, samples=4**k) for k in range(5, 11)]
    ax = plots.convergence(runs, work="samples")
    ax.set_title("Asian call on 64 fixings")
    return ax.figure


def greeks():
    barrier = sd.Barrier(sd.European(50.0, 0.5), sd.grid(0.5, 6), upper=65.0)
    axes = plots.greeks(MODEL, barrier, KEY, np.linspace(35, 72, 38), samples=2**12)
    axes[0].figure.suptitle("Up-and-out call, watched monthly: 95% bands from 4,096 paths")
    return axes[0].figure


def tuning():
    figure, axes = plt.subplots(1, 3, figsize=(10.8, 3.0), layout="constrained")
    plots.directions(sd.plan(MODEL, ASIAN, KEY), TIMES, ax=axes[0])
    plots.strata(sd.plan(MODEL, ASIAN, KEY, method=STRATIFIED), ax=axes[1])
    moved = {
        "vol 45%": (sd.BlackScholes(50.0, 0.05, 0.45), ASIAN),
        "strike 42": (MODEL, sd.Asian(42.0, TIMES)),
        "rising vol": (sd.BlackScholes(50.0, 0.05, sd.Curve([0.4, 1], [0.1, 0.3])), ASIAN),
    }
    plots.ranks(sd.Database.build(MODEL, ASIAN, KEY), moved, points=300, ax=axes[2])
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs" / "images"
    for draw in convergence, greeks, tuning:
        draw().savefig(folder / f"{draw.__name__}.png", dpi=90)
