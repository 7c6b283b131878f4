# moved
from inma_jax.theory.evaluation import rounded_up as rounded_up
