# moved
from inma_jax.fitting.solver import Controls as Controls
from inma_jax.fitting.solver import as_controls as as_controls
