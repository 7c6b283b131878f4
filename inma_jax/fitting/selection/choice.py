# moved
from inma_jax.fitting.selection import select as select
