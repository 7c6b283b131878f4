# moved
from inma_jax.sampling.devices import require_memory as require_memory
