"""Maximum likelihood, by Markov chains on the innovations.

`estimator.py` has the method, its limits and its starting values; `search.py` maximises a
log-likelihood of which only a noisy score is known; `score.py` estimates that score.
"""

from inma_jax.fitting.estimators.likelihood.estimator import Likelihood

__all__ = ["Likelihood"]
