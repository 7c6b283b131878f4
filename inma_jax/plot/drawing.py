"""The marks that several pictures share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from inma_jax._core.figures import COLOURS, new_figure
from inma_jax.data.grids import as_grid
from inma_jax.fitting.results import Coordinates, Fit
from inma_jax.model.fields import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DATA_COLOUR, MODEL_COLOUR = COLOURS[0], COLOURS[1]
_MISSING = "0.72"
_MOST_BARS, _MOST_SHARP_CELLS = 40, 200


def axes_or_new(ax: "Axes | None") -> "Axes":
    return new_figure((6, 4.4), shown=True).add_subplot() if ax is None else ax


def model_of(source: Any) -> Any:
    source = source.model if isinstance(source, Fit) else source
    if isinstance(source, Model) and source.batch_shape:
        raise ValueError(f"a picture shows one model, not a batch of shape {source.batch_shape}")
    return source


def one_grid(x: Any, *, counts: bool) -> np.ndarray:
    grid = as_grid(x, counts=counts)
    if grid.values.ndim != 2:
        raise ValueError(f"a picture shows one grid, but x has shape {grid.values.shape}")
    return np.where(grid.mask, grid.values, np.nan)


def diverging(values: np.ndarray, least: float) -> dict[str, Any]:
    limit = np.max(np.abs(values), where=np.isfinite(values), initial=least)
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def grid_image(ax: "Axes", values: np.ndarray, label: str, cmap: str, **style: Any) -> "Axes":
    from matplotlib import colormaps

    # Square cells would shrink a long thin grid to a line.
    square = max(values.shape) <= 2.5 * min(values.shape)
    colours = colormaps[cmap].with_extremes(bad=_MISSING)
    if max(values.shape) <= _MOST_SHARP_CELLS:  # Smoothing would smear a cell into the next.
        style["interpolation"] = "nearest"
    image = ax.imshow(values, colours, aspect="equal" if square else "auto", **style)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.045, 1)), label=label)
    for axis in (ax.xaxis, ax.yaxis):
        _set_ticks(axis, 7, whole=True)
    ax.set(xlabel="column", ylabel="row")
    return ax


def put_on(ax: "Axes", coordinates: Coordinates) -> None:
    """Label a picture of a grid with the rows' and the columns' own coordinates."""
    image, (down, across) = ax.images[0], coordinates
    (top, bottom), (left, right) = (
        (first - step / 2, first + step * (cells - 0.5))
        for (first, step), cells in zip(coordinates, image.get_size(), strict=True)
    )
    image.set_extent((left, right, bottom, top))
    if ax.get_aspect() != "auto":
        ax.set_aspect(abs(across[1] / down[1]))
    for axis, (first, step) in zip((ax.yaxis, ax.xaxis), coordinates, strict=True):
        whole = first.is_integer() and step.is_integer()
        _set_ticks(axis, 7 if abs(first) < 1e3 else 3, whole)
    ax.ticklabel_format(useOffset=False, style="plain")


def _set_ticks(axis: Any, most: int, whole: bool) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1))


def acf_points(ax: "Axes", lags: np.ndarray, sample: Any, model: Any, band: Any = None) -> "Axes":
    order, at = np.argsort(np.sum(lags**2, axis=1), kind="stable")[:24], np.arange(len(lags))[:24]
    if band is not None:
        lower, upper = (np.asarray(limit)[order] for limit in band)
        ax.bar(at, upper - lower, 0.7, lower, color="0.86", label="95% envelope")
        ax.use_sticky_edges = False
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.plot(at, np.asarray(model)[order], "_", color=MODEL_COLOUR, ms=9, mew=2, label="model")
    ax.plot(at, np.asarray(sample)[order], "o", color=DATA_COLOUR, ms=4, label="sample")
    ax.set_xticks(at, [f"{k}, {l}" for k, l in lags[order]], rotation=90, fontsize="x-small")
    ax.set(title="Sample and model ACF", xlabel="lag k, l", ylabel="correlation")
    ax.margins(y=0.22)
    ax.legend(fontsize="x-small", ncols=3, loc="upper right", frameon=False)
    return ax


def frequency_bars(ax: "Axes", observed: np.ndarray, expected: np.ndarray) -> "Axes":
    first = int(np.argmax((observed > 0) | (expected > 0.05)))
    width = -(-(len(observed) - first) // _MOST_BARS)
    starts = np.arange(first, len(observed), width)
    centres = starts + (width - 1) / 2
    ax.bar(
        centres,
        np.add.reduceat(observed, starts),
        0.85 * width,
        color=DATA_COLOUR,
        label="observed",
    )
    ax.plot(
        centres, np.add.reduceat(expected, starts), "o-", color=MODEL_COLOUR, ms=4, label="fitted"
    )
    ax.locator_params(integer=True)
    label = "count" + f", in classes of {width}" * (width > 1)
    ax.set(title="Observed and fitted frequencies", xlabel=label, ylabel="cells")
    ax.legend(fontsize="small", frameon=False)
    return ax
