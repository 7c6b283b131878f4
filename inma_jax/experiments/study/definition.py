# moved
from inma_jax.experiments.study_file import read_study as read_study
