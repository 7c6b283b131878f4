"""What follows from a model: moments and distributions."""

from inma_jax.theory.bivariate import (
    bivariate_log_pmf,
    bivariate_pgf,
    bivariate_pmf,
    conditional_moments,
)
from inma_jax.theory.jumps import cohens_kappa, jump_pmf, order_probabilities
from inma_jax.theory.marginal import cdf, log_pmf, pgf, pmf, quantile, zero_probability
from inma_jax.theory.moments import acf, acvf, mean, variance
from inma_jax.theory.rectangle import joint_pgf, joint_probability, thinning_matrix

__all__ = [
    "acf",
    "acvf",
    "bivariate_log_pmf",
    "bivariate_pgf",
    "bivariate_pmf",
    "cdf",
    "cohens_kappa",
    "conditional_moments",
    "joint_pgf",
    "joint_probability",
    "jump_pmf",
    "log_pmf",
    "mean",
    "order_probabilities",
    "pgf",
    "pmf",
    "quantile",
    "thinning_matrix",
    "variance",
    "zero_probability",
]
