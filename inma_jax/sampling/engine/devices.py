# moved
from inma_jax.sampling.devices import gather_processes as gather_processes
