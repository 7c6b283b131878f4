"""Grids, their sample moments and tests for dependence."""

from inma_jax.inference.sample_moments import sample_acf

__all__ = ["sample_acf"]
