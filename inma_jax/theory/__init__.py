"""What follows from a model: moments and distributions."""

from inma_jax.theory.moments import acf, acvf, mean, variance

__all__ = ["acf", "acvf", "mean", "variance"]
