"""The printed figures that we miss, recomputed in NumPy: `python -m benchmarks.peers.numpy_strata`.

It shares no code with the library. With `σ` the standard deviation in each of 1,000 equally likely
strata, equal allocation leaves the mean of `σ²`, and no allocation leaves less than `(mean σ)²`.
"""

import numpy as np
from scipy.special import ndtri

STRATA, RATE = 1000, 0.05


def lognormal(z, vol):
    steps = z.shape[-1]
    return 50 * np.exp(np.cumsum((RATE - vol**2 / 2) / steps + vol / steps**0.5 * z, axis=-1))


def square_root(z):
    """Euler steps, with today's price as the first fixing."""
    path = [np.full(len(z), 100.0)]
    for shock in z.T:
        level = np.maximum(path[-1], 0)
        path.append(path[-1] + 1.5 * (100 - level) / 64 + 8 * np.sqrt(level / 64) * shock)
    return np.stack(path, axis=1)


def gradient_of_average(paths, z):
    nudges = 1e-5 * np.eye(len(z))
    return (paths(z + nudges) - paths(z - nudges)).mean(axis=1) / 2e-5


def unit(v):
    return v / np.linalg.norm(v)


def stratified(paths, dim, strike, alive, each):
    """The price, and the variance with equal and with the best allocation, along LA."""
    u = unit(gradient_of_average(paths, np.zeros(dim)))
    generator = np.random.default_rng(0)
    means, variances = np.zeros((2, STRATA))
    for k in range(STRATA):
        w, x = generator.normal(size=(each, dim)), ndtri((k + generator.random(each)) / STRATA)
        prices = paths(w + np.outer(x - w @ u, u))
        paid = np.exp(-RATE) * np.maximum(prices.mean(axis=1) - strike, 0) * alive(prices)
        means[k], variances[k] = paid.mean(), paid.var(ddof=1)
    return f"{means.mean():.4f}, {variances.mean():.3g} / {np.sqrt(variances).mean() ** 2:.3g}"


def ghs_angle(strike):
    """The GHS point solves z = ∇A / (A − K), here by damped iteration."""

    def paths(z):
        return lognormal(z, 0.3)

    z = start = unit(gradient_of_average(paths, np.zeros(64)))
    for _ in range(200):
        z = 0.8 * z + 0.2 * gradient_of_average(paths, z) / (paths(z).mean() - strike)
    return f"{np.degrees(np.arccos(unit(z) @ start)):.3f}°"


if __name__ == "__main__":
    found = stratified(square_root, 64, 100, lambda prices: prices[:, -1] < 120, 1000)
    print("cir_expiry_k100_b120:", found)
    found = stratified(lambda z: lognormal(z, 0.1), 16, 50, lambda s: s.max(axis=1) < 70, 16000)
    print("complete_k50_b70:", found)
    print("LA to GHS at strikes 45, 50 and 55:", *map(ghs_angle, (45, 50, 55)))
