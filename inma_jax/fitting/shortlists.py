# moved
from inma_jax.fitting.defaults import suited_corner as suited_corner
from inma_jax.fitting.defaults import suited_reach as suited_reach
