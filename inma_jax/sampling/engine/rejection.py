# moved
from inma_jax.samplers.rejection import CellDraws as CellDraws
