"""Fill the gaps in a field with a trend and long-range dependence, and score the result."""

import jax
import numpy as np
from matplotlib import pyplot

import inma_jax as inma

window = inma.GaussianWindow(4)
beta = window.beta(height=0.3, scale=(2.0, 3.0))
field = inma.INMA(beta, inma.NegativeBinomial(6.0, 0.5), origin=window.origin)
row, col = np.indices((30, 40))
truth = inma.Thinned(field, keep=np.exp(-col / 30))
whole = np.asarray(inma.simulate(jax.random.key(0), truth, truth.shape))

hidden = (np.hypot(row - 12, col - 14) < 5) | (np.random.default_rng(0).random(row.shape) < 0.15)
x = np.where(hidden, np.nan, whole)

result = inma.fit(x, trend=1, window=window, innovations=inma.NegativeBinomial)
print(result.effect_table())
filled = inma.predict(result, x, level=0.9)

print(f"\nRoot mean squared error in the {hidden.sum()} hidden cells:")
guesses = {"one mean": np.nanmean(x), "the trend": result.mean, "the prediction": filled.mean}
for name, guess in guesses.items():
    print(f"  {name:16}{np.sqrt(np.mean((whole - guess)[hidden] ** 2)):6.2f}")
covered = (filled.lower <= whole) & (whole <= filled.upper)
print(f"The 90% intervals hold {covered[hidden].mean():.0%} of them.")

figure, axes = pyplot.subplots(2, 2, figsize=(10, 7), layout="constrained")
inma.plot.field(x, axes[0, 0])
inma.plot.mean(result, axes[0, 1])
inma.plot.prediction(filled, axes[1])
figure.savefig("filling_gaps.png")
