# moved
from inma_jax._core.display import warn as warn
