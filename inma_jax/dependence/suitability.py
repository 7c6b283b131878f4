# moved
from inma_jax.dependence.significance import nearest_lag as nearest_lag
from inma_jax.dependence.significance import unsuited as unsuited
