"""Tests for spatial dependence."""

from inma_jax.dependence.significance import DependenceResult, dependence_test

__all__ = ["DependenceResult", "dependence_test"]
