"""Drawing fields."""

from inma_jax.sampling.simulation import simulate
from inma_jax.sampling.streaming import monte_carlo

__all__ = ["monte_carlo", "simulate"]
