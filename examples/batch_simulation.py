"""Many fields in one call, a sweep of one coefficient, and a statistic streamed over many more."""

import jax
import numpy as np
from matplotlib import pyplot

import inma_jax as inma

key = jax.random.key(0)
model = inma.INMA([[1.0, 0.4], [0.3, 0.7]], inma.Poisson(2.0))

fields = inma.simulate(key, model, (50, 60), replicates=1000)
print("mean of 1,000 fields:", fields.mean(), "theory:", inma.mean(model))
fits = inma.fit(fields)
print(fits, "\nmean estimate:\n", fits.model.beta.mean(axis=0))


def diagonal_correlation(key, beta11):
    member = inma.INMA([[1.0, 0.4], [0.3, beta11]], inma.Poisson(2.0))
    x = inma.simulate(key, member, (50, 60), replicates=40)
    return inma.sample_acf(x, (1, 1)).mean(), inma.acf(member, (1, 1))


# A loop over concrete models compiles far less than vmap over traced ones.
sweep = np.linspace(0, 1, 5)
sample, theory = np.transpose([*map(diagonal_correlation, jax.random.split(key, 5), sweep)])
print("ρ(1,1) over β11:", sample, "theory:", theory)


def largest_count(key, field):
    return field.max()


largest = inma.monte_carlo(key, model, (50, 60), largest_count, 5000)
print("95% of fields have no count above", np.quantile(largest, 0.95))

figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
left.hist(fits.model.beta[:, 1, 1], bins=30)
left.axvline(model.beta[1, 1], color="black", label="truth")
left.set(title="1,000 fits", xlabel="estimate of β11", ylabel="fields")
left.legend()
middle.plot(sweep, theory, color="black", label="theory")
middle.plot(sweep, sample, "o", label="mean of 40 fields")
middle.set(title="A sweep", xlabel="β11", ylabel="ρ(1,1)")
middle.legend()
right.bar(*np.unique(largest, return_counts=True))
right.set(title="5,000 fields, streamed", xlabel="largest count", ylabel="fields")
right.locator_params(axis="x", integer=True)
figure.savefig("batch_simulation.png")
