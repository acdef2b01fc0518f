"""Order paths once, then price a surface of strikes and volatilities in one call."""

import jax
import numpy as np

import jaxsdmc as sd

jax.config.update("jax_enable_x64", True)

key, times = jax.random.key(0), sd.grid(1.0, 64)


def problem(strike, vol):
    return sd.BlackScholes(spot=50.0, rate=0.05, vol=vol), sd.Asian(strike, times)


database = sd.Database.build(*problem(50.0, 0.2), key, noise="sobol")
method = sd.SDMC(database, nominal="control")


@jax.jit
def surface(method, strikes, vols):
    def price(strike, vol):
        return sd.price(*problem(strike, vol), key, method=method, samples=1000)

    return jax.vmap(jax.vmap(price, (None, 0)), (0, None))(strikes, vols)


strikes, vols = np.array([45.0, 50.0, 55.0]), np.array([0.15, 0.21, 0.3])
prices = surface(method, strikes, vols)

print(database)
print(f"1,000 samples each, at volatilities {vols}")
for row, strike in enumerate(strikes):
    print(f"strike {strike:g}: {prices[row]}")
