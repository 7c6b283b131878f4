# moved
from inma_jax.dependence.significance import TESTS as TESTS
