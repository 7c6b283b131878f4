# moved
from inma_jax.sampling.simulation import sampler_for as prepare
