# moved
from inma_jax.fitting.selection import Selection as Selection
