# moved
from inma_jax.experiments.runner import SAMPLER as SAMPLER
from inma_jax.experiments.runner import run_study as run_study
