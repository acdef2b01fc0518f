"""The default method at ten times the usual sizes: `python -m benchmarks.sizes`."""

from ast import literal_eval

from benchmarks.harness import check, machine, process, show

SCRIPT = """
import resource, time, jax, numpy as np, jaxsdmc as sd
jax.config.update("jax_enable_x64", True)
dates, assets, key = {dates}, {assets}, jax.random.key(0)
times = sd.grid(1, dates)
if assets == 1:
    model, product = sd.BlackScholes(50, 0.05, 0.3), sd.Asian(50, times)
else:
    model = sd.BlackScholes(np.linspace(20, 80, assets), 0.05, 0.3, correlation=0.5)
    product = sd.Basket(50, 1, np.full(assets, 1 / assets))
    product = product if dates == 1 else sd.Barrier(product, times, lower=35)

def timed(run):
    began = time.perf_counter()
    return run(), time.perf_counter() - began

_, cold = timed(lambda: sd.price(model, product, key, samples=2**14))
plan, planning = timed(lambda: sd.plan(model, product, key))
found, sampling = timed(lambda: sd.price(model, product, key, method=plan, samples=2**14))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
plain = sd.price(model, product, key, method=sd.Plain(), samples=2**14)
errors = [float(x) for each in (found, plain) for x in (each.value, each.stderr)]
print((*errors, cold, planning, sampling, peak))
"""
SIZES = ((64, 1), (640, 1), (1, 40), (1, 400), (252, 40))

if __name__ == "__main__":
    print(machine())
    rows = []
    for dates, assets in SIZES:
        output = process(SCRIPT.format(dates=dates, assets=assets))
        value, stderr, plain, plain_stderr, *costs = literal_eval(output)
        check(f"{dates} dates on {assets} assets", value, stderr + plain_stderr, plain)
        rows.append((dates, assets, (plain_stderr / stderr) ** 2, *costs))
    columns = ("dates", "assets", "variance factor", "first call", "planning", "sampling", "MB")
    show("Auto at 16,384 samples: seconds, and peak memory", columns, rows)
