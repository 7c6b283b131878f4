# moved
from inma_jax._numerics.linear import invert_definite as invert_definite
from inma_jax._numerics.linear import matmul as times
