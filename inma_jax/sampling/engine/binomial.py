# moved
from inma_jax.samplers.rejection import Hat as Hat
from inma_jax.samplers.rejection import invert as invert
