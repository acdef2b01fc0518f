"""A product of your own: a note with an airbag, which `sd.Autocallable` does not have."""

import jax
import numpy as np

import jaxsdmc as sd

jax.config.update("jax_enable_x64", True)


class AirbagNote(sd.Product):
    """Repays 1 and the coupons so far on the first date when the worst share is at `trigger`.

    If that never comes it repays 1 at the end, unless the worst share's performance is below
    `protection`. It then repays performance over `protection`, so that losses start from there.
    Performance is the price over `initial`.
    """

    dates: sd.Dates
    initial: np.ndarray
    coupon: float  # a year
    trigger: float
    protection: float

    def legs(self, path):
        worst = (path.at(self.dates) / self.initial).min(axis=1)
        short = self.trigger - worst  # the note lives on while this is positive
        called = [
            sd.Leg(1 + self.coupon * path.time(date), [short[:i], -short[i]], paid=date)
            for i, date in enumerate(self.dates)
        ]
        loss = sd.Leg(
            worst[-1] / self.protection - 1, conditions=[short, self.protection - worst[-1]]
        )
        return [*called, sd.Leg(1.0, conditions=short), loss]


times, spots = sd.grid(3.0, 3), np.array([100.0, 50.0])
model = sd.BlackScholes(spots, 0.03, [0.25, 0.3], dividend=0.01, correlation=0.6)
note = AirbagNote(sd.Dates(times), spots, coupon=0.12, trigger=1.0, protection=0.6)

found = sd.greeks(model, note, jax.random.key(0), which="delta", method=sd.Plain(), samples=2**17)
price, per_coupon = found.price, found.product.coupon
print(found)
print("correlation sensitivity", found.model.correlation)
print(f"coupon that makes it worth 1: {note.coupon + (1 - price.value) / per_coupon.value:.2%}")

# The term sheet again, path by path.
worst = np.asarray(sd.simulate(model, times, jax.random.key(1), paths=2**17) / spots).min(axis=2)
called, when = (worst >= 1).any(axis=1), times[(worst >= 1).argmax(axis=1)]
at_end = np.exp(-0.03 * 3) * np.minimum(worst[:, -1] / 0.6, 1)
paid = np.where(called, np.exp(-0.03 * when) * (1 + 0.12 * when), at_end)
assert abs(price.value - paid.mean()) < 4 * np.hypot(price.stderr, paid.std() / 2**8.5)
