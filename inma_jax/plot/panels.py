"""Single pictures of data, models and checks."""

from typing import TYPE_CHECKING, Any

import numpy as np

from inma_jax._core.checks import as_pair
from inma_jax._core.figures import new_figure
from inma_jax.checking.diagnosis import Diagnosis
from inma_jax.data.sample_moments import sample_acf
from inma_jax.fitting.results import Fit
from inma_jax.model.fields import INMA, Model, Thinned
from inma_jax.model.lags import half_plane, lag_grid
from inma_jax.plot.drawing import (
    DATA_COLOUR,
    MODEL_COLOUR,
    acf_points,
    axes_or_new,
    diverging,
    frequency_bars,
    grid_image,
    model_of,
    one_grid,
)
from inma_jax.prediction import Prediction
from inma_jax.theory import marginal, moments

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def field(x: Any, ax: "Axes | None" = None) -> "Axes":
    """One grid, with row 0 at the top and missing cells in grey."""
    values = one_grid(x, counts=False)
    ax = grid_image(axes_or_new(ax), values, "count", cmap="viridis")
    ax.set_title("Counts" + " (grey: missing)" * bool(np.isnan(values).any()))
    return ax


def acf_map(source: Any, ax: "Axes | None" = None, *, max_lag: tuple[int, int] = (3, 3)) -> "Axes":
    """The ACF of a model, a fit or a grid over all lags. Lag (0, 0), always 1, is grey.

    For a `Thinned` model it is that of the stationary field beneath.
    """
    source, (k, l) = model_of(source), as_pair("max_lag", max_lag)
    source = source.field if isinstance(source, Thinned) else source
    if isinstance(source, Model):
        values, title = np.array(moments.acf(source, lag_grid(k, l))), "Model ACF"
    else:
        grid = one_grid(source, counts=False)
        k, l = min(k, grid.shape[0] - 1), min(l, grid.shape[1] - 1)
        values, title = np.array(sample_acf(grid, lag_grid(k, l))), "Sample ACF"
    values[k, l] = np.nan
    extent = (-l - 0.5, l + 0.5, k + 0.5, -k - 0.5)
    ax = grid_image(
        axes_or_new(ax), values, "correlation", extent=extent, **diverging(values, 0.05)
    )
    ax.set(title=title, xlabel="lag l, across columns", ylabel="lag k, across rows")
    return ax


def acf(
    x: Any, model: Model | Fit, ax: "Axes | None" = None, *, max_lag: tuple[int, int] = (2, 2)
) -> "Axes":
    """The sample ACF beside the model's, from the nearest lag outwards.

    Where the mean varies, they are of the standardised residuals, and averaged over the cells.
    """
    grid = one_grid(x, counts=False)
    lags = half_plane(*np.minimum(as_pair("max_lag", max_lag), np.subtract(grid.shape, 1)))
    model = model_of(model)
    expected = np.asarray(moments.acf(model, lags))
    if isinstance(model, Thinned):
        with np.errstate(all="ignore"):
            grid = (grid - np.asarray(moments.mean(model))) / np.sqrt(moments.variance(model))
        expected = np.nanmean(expected[~np.isnan(grid)], axis=0)
    return acf_points(axes_or_new(ax), lags, sample_acf(grid, lags), expected)


def frequencies(x: Any, model: INMA | Thinned | Fit, ax: "Axes | None" = None) -> "Axes":
    """How many cells hold each count, beside what the model expects."""
    grid = one_grid(x, counts=True)
    observed = np.bincount(grid[~np.isnan(grid)].astype(int))
    laws = np.asarray(marginal.pmf(model_of(model), len(observed) - 1))
    expected = laws[~np.isnan(grid)].sum(axis=0) if laws.ndim > 1 else observed.sum() * laws
    return frequency_bars(axes_or_new(ax), observed, expected)


def diagnostics(diagnosis: Diagnosis, axes: Any = None) -> np.ndarray:
    """Four panels: frequencies, the PIT, the ACF in its envelope, and the Pearson residuals."""
    axes = new_figure((10, 7), shown=True).subplots(2, 2) if axes is None else np.asarray(axes)
    if axes.size != 4:
        raise ValueError(f"diagnostics draws on four axes, but got {axes.size}")
    bars, pit, points, image = axes.flat
    d = diagnosis
    frequency_bars(bars, np.asarray(d.observed), np.asarray(d.expected))
    pit.bar(np.arange(10) / 10 + 0.05, d.pit, width=0.092, color=DATA_COLOUR)
    pit.axhline(0.1, color=MODEL_COLOUR, linestyle="--")
    pit.set(title="PIT: flat if the law fits", xlabel="model's cdf at the count", xlim=(0, 1))
    pit.set_ylabel("share of cells")
    acf_points(points, np.asarray(d.lags), d.sample_acf, d.model_acf, (d.acf_lower, d.acf_upper))
    residuals = np.asarray(d.residuals).reshape(-1, d.residuals.shape[-1])
    grid_image(image, residuals, "standard deviations", **diverging(residuals, 3.0))
    image.set_title(f"Pearson residuals given lag {d.lag}")
    return axes


def mean(source: Fit | Thinned, ax: "Axes | None" = None) -> "Axes":
    """Each cell's mean under a fit or a `Thinned` model."""
    model = model_of(source)
    values = np.asarray(source.mean if isinstance(source, Fit) else moments.mean(model))
    if values.ndim != 2:
        raise ValueError("mean draws a fit of data or a Thinned model, which have a grid")
    ax = grid_image(axes_or_new(ax), values, "mean", cmap="viridis")
    ax.set_title("Fitted mean")
    return ax


def residuals(x: Any, model: Model | Fit, ax: "Axes | None" = None) -> "Axes":
    """Each count less its mean, over its standard deviation. Dependence still shows in them."""
    grid, model = one_grid(x, counts=True), model_of(model)
    if isinstance(model, Thinned) and model.shape != grid.shape:
        raise ValueError(f"x must have the model's shape, {model.shape}, but has {grid.shape}")
    with np.errstate(all="ignore"):
        values = (grid - np.asarray(moments.mean(model))) / np.sqrt(moments.variance(model))
    ax = grid_image(axes_or_new(ax), values, "standard deviations", **diverging(values, 3.0))
    ax.set_title("Residuals about the mean")
    return ax


def prediction(result: Prediction, axes: Any = None) -> np.ndarray:
    """Two maps: the counts with the missing ones filled in, and the error of those."""
    axes = new_figure((11, 5), shown=True).subplots(1, 2) if axes is None else np.asarray(axes)
    if axes.size != 2:
        raise ValueError(f"prediction draws on two axes, but got {axes.size}")
    filled, variance = (one_grid(x, counts=False) for x in result[:2])
    grid_image(axes.flat[0], filled, "count", cmap="viridis").set_title("Observed and predicted")
    error = np.where(variance > 0, np.sqrt(variance), np.nan)
    # From 0, or errors that hardly differ would span all the colours.
    grid_image(axes.flat[1], error, "standard error", cmap="magma_r", vmin=0)
    axes.flat[1].set_title("Uncertainty of the predicted cells")
    return axes
