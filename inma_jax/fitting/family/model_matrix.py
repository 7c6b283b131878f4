# moved
from inma_jax.fitting.family.design import ModelMatrix as ModelMatrix
