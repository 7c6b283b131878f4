# moved
from inma_jax._core.compilation import own_kernel as own_kernel
