"""From data to a model."""

from inma_jax.inference.sample_moments import sample_acf

__all__ = ["sample_acf"]
