# moved
from inma_jax._core.compilation import optimised as optimised
