# moved
from inma_jax.fitting.solver import Criterion as Criterion
