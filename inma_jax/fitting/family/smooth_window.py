# moved
from inma_jax.fitting.family.window import DecayingWindow as DecayingWindow
