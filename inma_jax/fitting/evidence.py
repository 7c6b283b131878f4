# moved
from inma_jax.fitting.parameters import DECISIVE_LOG_RATIO as DECISIVE_LOG_RATIO
from inma_jax.fitting.parameters import Errors as Errors
from inma_jax.fitting.parameters import Evidence as Evidence
from inma_jax.fitting.parameters import LogRatio as LogRatio
from inma_jax.fitting.parameters import normal_limits as normal_limits
