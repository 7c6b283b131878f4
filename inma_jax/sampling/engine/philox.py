# moved
from inma_jax._numerics.philox import is_key as is_key
from inma_jax._numerics.philox import is_philox as is_philox
from inma_jax._numerics.philox import native as native
from inma_jax._numerics.philox import philox as philox
from inma_jax._numerics.philox import portable as portable
