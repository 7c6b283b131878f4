# moved
from inma_jax.experiments.results import error_curves as error_curves
from inma_jax.experiments.results import power_curves as power_curves
