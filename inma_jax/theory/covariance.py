# moved
from inma_jax.model.covariance import Covariance as Covariance
from inma_jax.model.lags import at_lags as at_lags


mirrored_acvf = lambda model, *rest: model.mirrored_autocovariance(*rest)  # moved: use model.mirrored_autocovariance()
