"""The estimators, one module each."""

from inma_jax.fitting.estimators.base import Estimator
from inma_jax.fitting.estimators.gaussian import Gaussian
from inma_jax.fitting.estimators.likelihood.estimator import Likelihood
from inma_jax.fitting.estimators.pairwise import Pairwise
from inma_jax.fitting.estimators.whittle import Whittle
from inma_jax.fitting.estimators.yule_walker import YuleWalker

METHODS: dict[str, type[Estimator]] = {
    kind.name: kind for kind in (YuleWalker, Whittle, Gaussian, Pairwise, Likelihood)
}


def named_estimator(method: str) -> type[Estimator]:
    if (kind := METHODS.get(str(method).replace("-", "_"))) is None:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, but is {method!r}")
    return kind
