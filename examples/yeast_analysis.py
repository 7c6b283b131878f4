"""Student's yeast counts from the first look to a checked model."""

import jax

import inma_jax as inma

key = jax.random.key(0)
x = inma.datasets.yeast()
print("mean and variance:", x.mean(), x.var(ddof=1))
print("ACF on the two diagonals:", inma.sample_acf(x, [(1, 1), (1, -1)]))

# Only the second diagonal is positive, so the window must face that way.
result = inma.fit(x, origin=(1, 0))
print(result)
print(inma.bootstrap(key, result, 2000))
diagnosis = inma.diagnose(key, result, x)
print(diagnosis)

# Every interval reaches 0, and the ranking agrees: the i.i.d. model is enough.
print(inma.select(key, x, (1, 1), innovations=inma.Poisson))
inma.plot.report(x, result, diagnosis, title="Yeast cells").savefig("yeast_analysis.png")
