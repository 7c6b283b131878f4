# moved
from inma_jax.fitting.local_optima import LocalOptima as Rivals  # noqa: F401
