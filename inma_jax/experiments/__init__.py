"""Power studies and scripted sweeps."""

from inma_jax.experiments.rejection_rates import PowerResult, power
from inma_jax.experiments.study.runner import StudyResult, run_study

__all__ = ["PowerResult", "StudyResult", "power", "run_study"]
