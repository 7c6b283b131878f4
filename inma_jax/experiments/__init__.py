"""The power of tests, and scripted studies of tests and estimators.

`study_file` turns a study into `jobs`. The `runner` carries them out, keeps their work in a
`record` from which it can resume, and writes the `results`. An estimator's job makes its
`comparison` with the truth, and `own_estimators` lets a user's function be one.
"""

from inma_jax.experiments.rejection_rates import PowerResult, power
from inma_jax.experiments.runner import StudyResult, run_study

__all__ = ["PowerResult", "StudyResult", "power", "run_study"]
