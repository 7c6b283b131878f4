"""From data to a model."""

from inma_jax.inference.approximation import approximate
from inma_jax.inference.diagnostics import Diagnosis, diagnose
from inma_jax.inference.fitting import fit, objective
from inma_jax.inference.resampling import Bootstrap, bootstrap
from inma_jax.inference.results import Fit, FitWarning, Status
from inma_jax.inference.sample_moments import sample_acf
from inma_jax.inference.selection import Selection, select

__all__ = [
    "Bootstrap",
    "Diagnosis",
    "Fit",
    "FitWarning",
    "Selection",
    "Status",
    "approximate",
    "bootstrap",
    "diagnose",
    "fit",
    "objective",
    "sample_acf",
    "select",
]
