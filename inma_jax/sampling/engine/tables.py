# moved
from inma_jax.samplers.tables import LargeCounts as LargeCounts
