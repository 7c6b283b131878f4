# moved
from inma_jax._core.compilation import as_one_array as as_one_array
