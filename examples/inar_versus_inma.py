"""Can an INMA approximation stand in for an INAR field in a power study?

Sets INAR(1,1) beside its approximations of order 1 to 3, for the ACF, the power of four tests and
the time to simulate. The approximations match the mean and part of the ACF, but not the variance.
"""

import time

import jax
import numpy as np
from matplotlib import pyplot

import inma_jax as inma

SHAPE, REPLICATES = (11, 11), 2000
TESTS = ["acf", "moran", "tau_hat", "tau_tilde"]

target = inma.INAR(0.2, 0.2, 0.2, inma.Poisson(1.0))
models = {"INAR": target}
for q in (1, 2, 3):
    models[f"INMA({q},{q})"] = inma.approximate(target, order=(q, q)).model


def nanoseconds_a_cell(model):
    """The best of two warm runs."""
    seconds = []
    for run in range(3):
        start = time.perf_counter()
        fields = inma.simulate(jax.random.key(run), model, SHAPE, REPLICATES).block_until_ready()
        seconds.append(time.perf_counter() - start)
    return 1e9 * min(seconds[1:]) / fields.size


lags = inma.lag_grid(3, 3)
print(f"{REPLICATES:,} fields of {SHAPE[0]}×{SHAPE[1]}. ACF error: the largest at lags up to 3.")
print(f"Power at 5%, with a Monte Carlo error of at most {0.5 / REPLICATES**0.5:.3f}.\n")
print(*(f"{h:>10}" for h in ["model", "mean", "variance", "ACF error", *TESTS, "ns a cell"]))
figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for number, (name, model) in enumerate(models.items()):
    error = np.abs(inma.acf(model, lags) - inma.acf(target, lags)).max()
    rates = inma.power(jax.random.key(number), model, SHAPE, TESTS, REPLICATES).power
    figures = [inma.mean(model), inma.variance(model), error, *rates]
    print(f"{name:>10}", *(f"{x:10.3f}" for x in figures), f"{nanoseconds_a_cell(model):10.0f}")
    left.plot(inma.acf(model, [(k, k) for k in range(5)]), "o-", label=name)
    right.bar(np.arange(len(TESTS)) + 0.2 * (number - 1.5), rates, width=0.2)

left.set(title="Correlation on the diagonal", xlabel="k", ylabel="ρ(k, k)", xticks=range(5))
left.legend()
right.set(title="Power at 5%", xticks=range(len(TESTS)), xticklabels=TESTS)
figure.savefig("inar_versus_inma.png")
