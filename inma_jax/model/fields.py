"""The random fields."""

from collections.abc import Iterable
from typing import Any, overload

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core.checks import Requirement, as_floats, as_pair, is_traced, probability
from inma_jax._core.node import Node, show
from inma_jax.model.couplings import Coupling, Independence
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.negative_binomial import NegativeBinomial
from inma_jax.model.innovations.poisson import Poisson


class INMA(Node):
    """The moving-average field ``X[s,t] = Σ beta[a,b] ∘ ε[s-i,t-j]``, ``(i,j) = (a,b) - origin``.

    This is equation (1) of the paper, and equation (4) where the origin lies inside the window.

    Args:
        beta: thinning probabilities in [0, 1], one for each position of the window. Leading
            axes make a batch of models, and the innovations must then have them too.
        innovations: the law of ε.
        thinning: how the thinnings of one innovation depend on each other.
        origin: the position of the cell's own innovation. A corner gives a unilateral
            field and an inner position a multilateral one.

    >>> inma.INMA([[1.0, 0.4], [0.3, 0.7]], inma.Poisson(2.0))
    INMA(beta=[[1, 0.4], [0.3, 0.7]], innovations=Poisson(mean=2), thinning=Independence(),
         origin=(0, 0))
    """

    beta: Array
    innovations: Innovations
    thinning: Coupling
    origin: tuple[int, int]

    _static = ("thinning", "origin")

    def __init__(
        self,
        beta: Any,
        innovations: Innovations,
        thinning: Coupling = Independence(),
        origin: tuple[int, int] = (0, 0),
    ) -> None:
        beta = as_floats("beta", beta)
        if beta.ndim < 2 or 0 in beta.shape[-2:]:
            raise ValueError(
                f"beta must be a matrix, but has shape {beta.shape}; a time series has one row, "
                "as in [[1.0, 0.5]]"
            )
        _check_innovations(innovations, beta.shape[:-2], f"beta of shape {beta.shape}")
        origin = as_origin(origin, (beta.shape[-2] - 1, beta.shape[-1] - 1))
        thinning = as_coupling(thinning)
        self.assign(beta=beta, innovations=innovations, thinning=thinning, origin=origin)

    @property
    def window(self) -> tuple[int, int]:
        """The shape of one model's `beta`."""
        return self.beta.shape[-2], self.beta.shape[-1]

    @property
    def order(self) -> tuple[int, int]:
        """The window's shape less one: the longest lag with any dependence, along each axis."""
        return self.window[0] - 1, self.window[1] - 1

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of models, and ``()`` for one model."""
        return self.beta.shape[:-2]

    def requirements(self) -> Iterable[Requirement]:
        yield probability("beta", self.beta)
        flat = self.beta.reshape(*self.batch_shape, self.window[0] * self.window[1])
        yield from self.thinning.requirements(flat)
        yield from self.innovations.requirements()


class INAR(Node):
    """The autoregressive field ``X[s,t] = α10∘X[s-1,t] + α01∘X[s,t-1] + α11∘X[s-1,t-1] + ε[s,t]``.

    All thinnings are independent, and the three coefficients sum to less than 1.

    >>> round(float(inma.mean(inma.INAR(0.2, 0.2, 0.2, inma.Poisson(1.0)))), 3)
    2.5
    """

    alpha10: Array
    alpha01: Array
    alpha11: Array
    innovations: Innovations

    def __init__(
        self, alpha10: ArrayLike, alpha01: ArrayLike, alpha11: ArrayLike, innovations: Innovations
    ) -> None:
        given = {"alpha10": alpha10, "alpha01": alpha01, "alpha11": alpha11}
        alphas = {name: as_floats(name, value) for name, value in given.items()}
        for name, alpha in alphas.items():
            _check_innovations(innovations, alpha.shape, f"{name} of shape {alpha.shape}")
        self.assign(**alphas, innovations=innovations)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of models, and ``()`` for one model."""
        return self.alpha10.shape

    def requirements(self) -> Iterable[Requirement]:
        for name in ("alpha10", "alpha01", "alpha11"):
            yield probability(name, getattr(self, name))
        total = self.alpha10 + self.alpha01 + self.alpha11
        # Three float32 values that stand for a sum of 1 can add up to just below it.
        stationary = total < 1 - 1e-7
        yield Requirement(
            "alpha10 + alpha01 + alpha11", total, stationary, "below 1 for a stationary field"
        )
        yield from self.innovations.requirements()


class Thinned(Node):
    """Each cell of an INMA field Y, thinned once more: ``X[s,t] = keep[s,t] ∘ Y[s,t]``.

    The thinnings are independent of each other and of Y. So cell a has mean ``keep[a] · μ_Y``,
    and two cells have covariance ``keep[a] keep[b] Cov(Y[a], Y[b])``.

    Args:
        field: the stationary field Y.
        keep: a probability for each cell of the grid. A batch of fields needs its leading axes.
        added: a `Poisson` or `NegativeBinomial` law whose parameters have the shape of `keep`.
            Each cell gets one independent count from it as well, which lets a few cells have a
            higher mean than Y.

    >>> model = inma.Thinned(inma.INMA([[1.0, 0.5]], inma.Poisson(2.0)), [[1.0, 0.5, 0.1]])
    >>> inma.mean(model).tolist()
    [[3.0, 1.5, 0.3]]
    """

    field: INMA
    keep: Array
    added: Innovations | None

    def __init__(self, field: INMA, keep: Any, added: Innovations | None = None) -> None:
        if not isinstance(field, INMA):
            raise ValueError(f"field must be an INMA model, not {type(field).__name__}")
        keep = as_floats("keep", keep)
        if keep.ndim < 2 or keep.shape[:-2] != field.batch_shape or 0 in keep.shape[-2:]:
            leading = "".join(f"{n}, " for n in field.batch_shape)
            raise ValueError(
                f"keep must have shape ({leading}rows, columns), a probability for each cell, "
                f"but has shape {keep.shape}"
            )
        if added is not None and (
            type(added) not in (Poisson, NegativeBinomial) or added.batch_shape != keep.shape
        ):
            raise ValueError(
                "added must be a Poisson or NegativeBinomial law whose parameters have the shape "
                f"of keep, {keep.shape}, not {added!r}"
            )
        self.assign(field=field, keep=keep, added=added)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of its grid."""
        return self.keep.shape[-2], self.keep.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of models, and ``()`` for one model."""
        return self.field.batch_shape

    def requirements(self) -> Iterable[Requirement]:
        yield from self.field.requirements()
        yield probability("keep", self.keep)
        for requirement in () if self.added is None else self.added.requirements():
            yield requirement._replace(name=f"added {requirement.name}")

    def __eq__(self, other: object) -> bool:
        return Node.__eq__(simplified(self), simplified(other))

    def __repr__(self) -> str:
        added = simplified(self).added
        more = f", added={added!r}" * (added is not None)
        return f"Thinned(field={self.field!r}, keep={show(self.keep)}{more})"


Model = INMA | INAR | Thinned


@overload
def stationary_part(model: INMA | Thinned) -> INMA: ...
@overload
def stationary_part(model: Model) -> INMA | INAR: ...
def stationary_part(model: Model) -> INMA | INAR:
    return model.field if isinstance(model, Thinned) else model


def simplified(model: Any) -> Any:
    """`model` without added counts that are known to be 0, which spares the work on them."""
    if not isinstance(model, Thinned) or not isinstance(model.added, Innovations):
        return model
    mean = model.added.mean
    is_zero = isinstance(mean, Array | np.ndarray) and not (
        is_traced(mean) or np.asarray(mean).any()
    )
    return model._replace(added=None) if is_zero else model


def as_origin(origin: Any, order: tuple[int, int]) -> tuple[int, int]:
    pair = as_pair("origin", origin)
    if pair[0] > order[0] or pair[1] > order[1]:
        raise ValueError(f"origin must lie in the window, from (0, 0) to {order}, but is {pair}")
    return pair


def as_coupling(thinning: Any) -> Coupling:
    if not isinstance(thinning, Coupling):
        raise ValueError(f"thinning must be a coupling such as Independence(), not {thinning!r}")
    return thinning


def check_model(model: Any, name: str = "model") -> None:
    """Raise unless `model` is a model whose concrete parameters are in range."""
    if not isinstance(model, Model):
        hint = "; a Fit holds one in .model" if hasattr(model, "model") else ""
        raise ValueError(
            f"{name} must be an INMA or an INAR model, or a Thinned one, not "
            f"{type(model).__name__}{hint}"
        )
    model.check()


def _check_innovations(innovations: Any, batch_shape: tuple[int, ...], owner: str) -> None:
    if not isinstance(innovations, Innovations):
        raise ValueError(f"innovations must be a law such as Poisson(2.0), not {innovations!r}")
    if innovations.batch_shape != batch_shape:
        raise ValueError(
            f"{owner} makes a batch of shape {batch_shape}, but the innovations' parameters "
            f"make one of shape {innovations.batch_shape}; the two must agree"
        )
