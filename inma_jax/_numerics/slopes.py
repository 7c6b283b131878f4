# moved
from inma_jax._numerics.derivatives import not_differentiable as not_differentiable
from inma_jax._numerics.derivatives import times_tangent as times
