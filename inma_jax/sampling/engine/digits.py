# moved
from inma_jax.samplers.wide_window import Digit as Digit
