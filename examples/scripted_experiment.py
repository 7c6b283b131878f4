"""How does a test of your own compare with the built-in ones?

The study is a mapping, so Python can build it. The home-made test goes through `inma.power`.
Results go to the folder ``scripted_experiment``; a second run finds them there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import inma_jax as inma

SHAPE, REPLICATES, MEAN = (15, 20), 4000, 0.5
STRENGTHS = np.linspace(0, 0.5, 6).round(2)


def adjacent_zeros(key, field):
    """Do empty cells lie side by side too often? A one-sided p-value from their indicator."""
    result = inma.dependence_test(key, jnp.where(field == 0, 1, 0), "moran")
    return norm.sf(result.statistic, result.null_mean, jnp.sqrt(result.null_variance))


study = {
    "seed": 1,
    "replicates": REPLICATES,
    "shapes": [SHAPE],
    "tests": ["moran", "tau_tilde"],
    "sweep": {"b": STRENGTHS},
    "models": [{"beta": [[1, "b"], ["b", 0]], "innovations": {"law": "poisson", "mean": MEAN}}],
}
result = inma.run_study(study, "scripted_experiment")

own = []
for b, key in zip(STRENGTHS, jax.random.split(jax.random.key(1), len(STRENGTHS)), strict=True):
    model = inma.INMA([[1, b], [b, 0]], inma.Poisson(MEAN))
    own.append(inma.power(key, model, SHAPE, adjacent_zeros, REPLICATES))
    print(f"b = {b:.1f}: adjacent zeros {own[-1].power:.3f} ± {own[-1].standard_error:.3f}")

ax = inma.plot.power_curves(result)
rates, errors = [r.power for r in own], [1.96 * r.standard_error for r in own]
ax.errorbar(STRENGTHS, rates, errors, fmt="k^--", capsize=2, label="adjacent zeros")
ax.legend()
ax.figure.savefig("scripted_experiment.png")
print(f"wrote {result.paths['table']} and scripted_experiment.png")
