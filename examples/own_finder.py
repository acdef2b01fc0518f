"""Write a direction finder, and compare it with the built-in ones on an Asian with a barrier."""

import jax

import jaxsdmc as sd

jax.config.update("jax_enable_x64", True)


class Regression(sd.Directions):
    """The slope of the payoff's least-squares plane through a pilot."""

    def find(self, integrand, key):
        z = jax.random.normal(key, (20_000, integrand.dim))
        values = jax.jit(jax.vmap(lambda z: integrand(z)))(z)
        return (values - values.mean()) @ z


model = sd.BlackScholes(spot=50, rate=0.05, vol=0.1)
option = sd.Barrier(sd.Asian(strike=50, times=sd.grid(1, 16)), monitoring=[1], upper=60)
finders = {"regression": Regression(), "LA": sd.LinearApproximation(), "PCA": sd.PCA()}
methods = {name: sd.Stratified(finder) for name, finder in finders.items()}
comparison = sd.compare(model, option, jax.random.key(0), methods, samples=500_000)
print(comparison, comparison.angles(), sep="\n\n")
