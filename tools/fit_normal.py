"""Fit the rational functions in `jaxsdmc/numerics/normal.py`, and print their coefficients."""

import mpmath as mp

mp.mp.dps = 60


def fit(function, nodes, degrees, rounds=12):
    """Near-minimax in relative error: linearised least squares with Lawson's reweighting."""
    top, bottom = degrees
    targets = [function(x) for x in nodes]
    weights, denominators = [mp.mpf(1)] * len(nodes), [(1 + x) ** bottom for x in nodes]
    for done in range(rounds):
        scales = [
            mp.sqrt(w) / (y * q) for w, y, q in zip(weights, targets, denominators, strict=True)
        ]
        rows = [
            [s * x**k for k in range(top + 1)] + [-s * y * x**k for k in range(1, bottom + 1)]
            for s, x, y in zip(scales, nodes, targets, strict=True)
        ]
        right = [s * y for s, y in zip(scales, targets, strict=True)]
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(right))[0])
        p, q = solution[: top + 1], [mp.mpf(1), *solution[top + 1 :]]
        denominators = [sum(c * x**k for k, c in enumerate(q)) for x in nodes]
        errors = [
            abs(sum(c * x**k for k, c in enumerate(p)) / d / y - 1)
            for x, d, y in zip(nodes, denominators, targets, strict=True)
        ]
        if done > 2:
            weights = [w * e / max(errors) for w, e in zip(weights, errors, strict=True)]
    print(f"# relative error {float(max(errors)):.1e}")
    print(tuple(map(float, p)), tuple(map(float, q)), sep="\n")


def chebyshev(count):
    return [(1 - mp.cospi((k + mp.mpf(0.5)) / count)) / 2 for k in range(count)]


def quantile_ratio(t):
    """z / x, where x = 2 Φ(z) − 1 and t = (1 − x²)^(1/4)."""
    x = mp.sqrt(1 - t**4)
    return mp.sqrt(2) * mp.erfinv(x) / x


def upper_quantile_ratio(s):
    """−Φ⁻¹(p) / s, where s = √(−2 log p) − √(log 4)."""
    t = s + mp.sqrt(mp.log(4))
    return mp.findroot(lambda z: mp.log(mp.ncdf(-z)) + t * t / 2, s) / s


def scaled_tail(t):
    return mp.ncdf(-t) * mp.exp(t * t / 2)


if __name__ == "__main__":
    fit(quantile_ratio, [mp.mpf(2) ** (-7.8 * s) for s in chebyshev(100)], (11, 11))
    fit(upper_quantile_ratio, [mp.mpf(1.2) * (32**s - 1) for s in chebyshev(100)], (9, 9))
    fit(scaled_tail, [3 * ((mp.mpf(43) / 3) ** s - 1) for s in chebyshev(100)], (8, 9))
