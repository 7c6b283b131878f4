"""Drawing fields."""

from inma_jax.sampling.expectation import Expectation, expectation
from inma_jax.sampling.simulation import simulate
from inma_jax.sampling.streaming import monte_carlo

__all__ = ["Expectation", "expectation", "monte_carlo", "simulate"]
