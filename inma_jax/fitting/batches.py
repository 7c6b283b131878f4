# moved
from inma_jax.fitting.estimation import fit_grids as fit_grids
