"""A fit's status in plain words."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from inma_jax._core.node import show
from inma_jax.data.lattice import is_staggered
from inma_jax.fitting.advice import (
    Advice,
    Remark,
    applicable,
    longer_reach,
    other_corner,
    other_order,
    use_coupling,
    use_law,
)
from inma_jax.fitting.effect_errors import observed_cells
from inma_jax.fitting.family.free_window import coefficient_name
from inma_jax.fitting.family.smooth_window import DecayingWindow
from inma_jax.fitting.likelihood_remarks import USE_WHITTLE, too_large, unsettled
from inma_jax.fitting.rivals import Rivals
from inma_jax.fitting.status import Status, succeeded
from inma_jax.model.couplings import Independence, Spread
from inma_jax.model.fields import Thinned
from inma_jax.model.innovations.binomial import Binomial
from inma_jax.model.innovations.negative_binomial import NegativeBinomial
from inma_jax.model.innovations.poisson import Poisson
from inma_jax.model.innovations.zero_inflated import ZeroInflatedPoisson
from inma_jax.theory.moments import inma_mean, inma_variance

if TYPE_CHECKING:
    from inma_jax.fitting.results import Fit

_FEWEST_INFORMATIVE_CELLS, _SPARSE_SHARE = 30, 0.1
_NOISE_SCORE = 3
_AXES = ("down", "across")


def explain(fit: Fit) -> list[Remark]:
    """How one concrete fit ended, and why."""
    fit = jax.tree.map(np.asarray, fit)
    status = Status(int(fit.status))
    if status == Status.CONVERGED:
        solved = fit._problem.estimator.name == "yule_walker"
        solved &= fit._problem.family.window.size == len(fit._moments.lags)
        return [Remark(f"The {'moment equations are solved' if solved else 'optimum is reached'}.")]
    if status == Status.CONSTRAINED:
        limits = applicable(_limits(fit), fit._problem.family)
        return [Remark("This is the best admissible model."), *limits]
    if status == Status.STEP_LIMIT:
        if fit._evidence is not None:
            return [unsettled(fit)]
        steps = 10 * fit._problem.controls.step_limit()
        text = (
            f"The optimiser had not converged by step {int(fit.steps)}, so the model is "
            "only the best it met."
        )
        return [Remark(text, (Advice(f"Try max_steps={steps}.", {"max_steps": steps}),))]
    if status == Status.NON_FINITE:
        text = (
            "The objective or the optimiser gave NaN or infinity, so there is no model. The law "
            "with any fixed values may exclude these counts, or the optimiser may have diverged."
        )
        return [Remark(text)]
    return applicable([_bad_data(fit)], fit._problem.family)


def doubts(fit: Fit, rivals: Rivals | None) -> list[str]:
    """What the data leave undetermined, although the fit worked."""
    window, said = fit._problem.family.window, []
    if not succeeded(int(fit.status)):
        return []
    if others := () if rivals is None else rivals.distinct():
        assert rivals is not None
        beta = show(np.round(np.asarray(others[0].beta), 3))
        if np.any(rivals.on_ridge):
            said.append(
                "The coefficients are not determined: a ridge of windows fits as well, and this "
                f"is the one with the least sum of squares. Another window on it is beta={beta}."
            )
        else:
            more = f", and {len(others) - 1} more" * (len(others) > 1)
            said.append(
                "The coefficients are not determined: another window fits as well, "
                f"beta={beta}{more}."
            )
    moments = jax.tree.map(np.asarray, fit._moments._replace(acf=None))
    few = float(moments.informative_cells)
    if window.size and few < min(_FEWEST_INFORMATIVE_CELLS, _SPARSE_SHARE * moments.cells):
        said.append(
            f"The grid is too sparse to determine the coefficients: in effect, only {few:.0f} of "
            f"its {moments.cells:,.0f} cells differ from the rest."
        )
    return said


def conventions(fit: Fit) -> list[str]:
    """What no data could tell about this kind of window."""
    window = fit._problem.family.window
    if not succeeded(int(fit.status)) or isinstance(window, DecayingWindow):
        return []
    if fit._evidence is not None:
        return []
    twins = window.size and np.array_equal(window.estimated(), window.estimated()[::-1, ::-1])
    turned = ["A half turn of the window has the same correlations."] * bool(twins)
    return [window.thinning.ambiguity] * bool(all(window.order) and window.thinning.ambiguity) + (
        turned
    )


def _bad_data(fit: Fit) -> Remark:
    moments = fit._moments
    if fit._shape is None:
        return Remark("The target's mean or ACF is not finite, so there is no model.")
    if not np.isfinite(moments.mean) and isinstance(fit.model, Thinned):
        return Remark(
            "The observed cells are constant or not counts, or they leave an effect open: a "
            "covariate is missing, constant or collinear there, a group has only zeros, or one "
            "cell's covariate is so far from the rest that it decides the effect alone."
        )
    if not np.isfinite(moments.mean):
        return Remark(
            "The observed cells are constant, fewer than two, or not counts, so they have no "
            "correlations and there is no model."
        )
    if not (empty := ~np.isfinite(moments.acf)).any():
        if fit._evidence is not None:
            return too_large()
        return Remark(
            "Most pairs have a count above max_count, so there is no model.", (USE_WHITTLE,)
        )
    text = f"No two observed cells lie at lag {moments.lags[empty.argmax()]}, so there is no model."
    if fit._observed is not None and is_staggered(np.asarray(fit._observed)):
        return Remark(f"{text} The cells are staggered, as on a hexagonal lattice.")
    if isinstance(fit._problem.family.window, DecayingWindow):
        return Remark(text)
    lacking = abs(moments.lag_array[empty])
    orders = np.ndindex(fit._field.window)
    order = max((q for q in orders if (lacking > q).any(axis=1).all()), key=sum)
    return Remark(text, other_order(fit._field, order, fit._shape))


def _limits(fit: Fit) -> list[Remark]:
    law, limits = fit._problem.family.law.kind, fit._limits
    if limits.range:
        return [Remark("With the fixed values it cannot give the largest count in the data.")]
    if limits.shape:
        text = f"{law.__name__} innovations do not suit these counts, and the " + (
            "likelihood may read that as dependence, so its estimates and errors can mislead."
            if fit._evidence is not None
            else f"{fit._problem.estimator.name} method would read that as dependence, so the "
            "estimates are Whittle's."
        )
        ratio = fit._moments.variance / fit._moments.mean
        laws = (Binomial,) if ratio < 1 else (NegativeBinomial, ZeroInflatedPoisson)
        return [Remark(text, tuple(use_law(other) for other in laws if other is not law))]
    if limits.moments:
        return [_moments(fit)]
    smooth = isinstance(fit._problem.family.window, DecayingWindow)
    return _window_bounds(fit) if smooth else _correlations(fit)


def _window_bounds(fit: Fit) -> list[Remark]:
    height, scales = fit._window["height"], fit._window["scale"]
    if height == 0:
        return [
            Remark("The height is 0: the cells show no dependence, and the scale means nothing.")
        ]
    said = ["The height is held at 1."] * bool(height == 1)
    bounds = np.exp(fit._problem.family.window.bounds()["log_scale"]).T
    for axis, scale, (least, most) in zip(_AXES, scales, bounds, strict=True):
        if least < most and (at := np.isclose(scale, (least, most), rtol=1e-4)).any():
            said.append(
                f"The scale {axis} is held at its {'least' if at[0] else 'limit'}, {scale:.3g}."
            )
    return list(map(Remark, said))


def reach_remarks(fit: Fit) -> list[Remark]:
    """Whether the reach cuts a smooth window short."""
    window = fit._problem.family.window
    if not (isinstance(window, DecayingWindow) and succeeded(int(fit.status)) and fit._shape):
        return []
    if not (cut := window.cut_short(jax.tree.map(np.asarray, fit._window), fit._shape)).any():
        return []
    axes = " and ".join(axis for axis, is_cut in zip(_AXES, cut, strict=True) if is_cut)
    text = f"The reach cuts the window short {axes}, where it is still high at its edge."
    return [Remark(text, longer_reach(window.kind, fit._shape, cut))]


def _correlations(fit: Fit) -> list[Remark]:
    model, moments, window = fit._field, fit._moments, fit._problem.family.window
    said = []
    for bound in (0, 1):
        held = np.argwhere(window.estimated() & (model.beta == bound))
        if names := [coefficient_name(*index) for index in held]:
            said.append(Remark(f"Held at the bound {bound}: {', '.join(names)}."))
    gaps = moments.acf - fit._acf
    worst = int(np.abs(gaps).argmax())
    (k, l), asked = moments.lags[worst], moments.acf[worst]
    source = "target asks" if fit._shape is None else "data ask"
    text = f"At lag {(k, l)} the {source} for {asked:z.3f}, and it gives {fit._acf[worst]:z.3f}."
    bounded = np.isfinite(window.thinning.capacity())
    turn = other_corner(model) if k * l and asked < 0 and not bounded else ()
    if abs(gaps[worst]) < 2 / np.sqrt(_effective_cells(fit)):
        return [*said, Remark(f"{text} That gap is within sampling noise.", turn)]
    if bounded:
        text += (
            f" Under {window.thinning} all correlations have the sign of variance - mean, and are "
            "small unless that is large."
        )
        return [*said, Remark(text, (use_coupling(Independence()),) * bool(asked > 0))]
    if asked < 0:
        spread = (use_coupling(Spread(), Binomial),) * bool(moments.variance < moments.mean)
        return [*said, Remark(f"{text} The model has no negative correlation.", turn + spread)]
    if window.has_own_choices and gaps[worst] < 0:
        return [*said, Remark(f"{text} The fixed coefficients may be too large.")]
    larger = other_order(model, np.add(model.order, np.sign(model.order)), fit._shape)
    return [*said, Remark(f"{text} No model of this order gives them all.", larger)]


def _effective_cells(fit: Fit) -> float:
    """How many cells of the field itself the data are worth, since thinning hides it in noise."""
    if not isinstance(fit.model, Thinned) or fit._counts is None:
        return float(fit._moments.cells)
    keep, moments = np.asarray(fit.model.keep, float), fit._moments
    excess = max(float(moments.variance / moments.mean) - 1, 0)
    shares = keep * (1 + excess) / (1 + excess * keep)
    return max(float(np.sum(shares**2 * observed_cells(fit))) - len(fit._effects), 1)


def _moments(fit: Fit) -> Remark:
    law, moments = fit._problem.family.law, fit._moments
    ratio, name = float(moments.variance / moments.mean), law.kind.__name__
    if not law.matches_variance:
        return Remark(f"With the fixed values, {name} innovations cannot give the mean.")
    about = " about their means" * isinstance(fit.model, Thinned)
    reached = float(inma_variance(fit._field) / inma_mean(fit._field))
    if abs(ratio - 1) < _NOISE_SCORE * np.sqrt(2 / _effective_cells(fit)):
        bound = "its Poisson limit" if abs(reached - 1) < 0.01 else "a bound"
        text = (
            f"The counts vary{about} as Poisson counts do, within sampling noise, so the "
            f"{name} law is held at {bound}."
        )
        return Remark(text, (use_law(Poisson),))
    text = (
        f"The counts are {'under' if ratio < 1 else 'over'}dispersed{about}, with a "
        f"variance-to-mean ratio of {ratio:.3g}, which {name} innovations cannot match here: the "
        f"model's is {reached:.3g}."
    )
    other = Binomial if ratio < 1 else NegativeBinomial
    return Remark(text, (use_law(other),) * (law.kind is not other))
