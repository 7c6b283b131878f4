"""Where a pickled `Bootstrap` looks for the class of its summaries."""

from inma_jax.fitting.parameters import Parameters as Parameters
