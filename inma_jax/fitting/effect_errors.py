# moved
from inma_jax.fitting.effects import EffectErrors as EffectErrors
from inma_jax.fitting.effects import observed_cells as observed_cells
