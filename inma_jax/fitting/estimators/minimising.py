# moved
from inma_jax.fitting.estimators.base import adopt as adopt
from inma_jax.fitting.estimators.base import first_starts as first_starts
from inma_jax.fitting.estimators.base import made_whole as made_whole
from inma_jax.fitting.estimators.base import match_moments as match_moments
from inma_jax.fitting.estimators.base import minimise as minimise
from inma_jax.fitting.estimators.base import refine as refine
