# moved
# ruff: noqa
# fmt: off
import jax.numpy as jnp
mean_ratios = lambda model: model.mean_ratios()  # moved: use model.mean_ratios()
mean_classes = lambda model, mask: model._mean_classes(mask)  # moved: use model.expected_zeros()
_tallied = lambda laws, grid: (jnp.zeros(laws.pmf.shape, jnp.int32).at[laws.classes, grid.values.astype(jnp.int32)].add(grid.mask, mode="drop"), laws.pmf, laws.sizes)
counts_and_laws = lambda model, grid, max_count: _tallied(model.class_laws(grid.mask, max_count), grid)  # moved: use model.class_laws()
