"""Drawing fields."""

from inma_jax.simulation.expectation import Expectation, expectation
from inma_jax.simulation.in_memory import simulate
from inma_jax.simulation.streaming import monte_carlo

__all__ = ["Expectation", "expectation", "monte_carlo", "simulate"]
