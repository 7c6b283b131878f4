# moved
from inma_jax.io.grid.text import decode as decode
