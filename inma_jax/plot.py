"""Pictures. Each function draws on the axes it is given, or on a new figure, and returns them.

They need matplotlib, the extra ``plot``.
"""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from inma_jax._core.checks import as_pair
from inma_jax._core.figures import COLOURS, PAGE, new_figure
from inma_jax.checking.diagnosis import Diagnosis
from inma_jax.data.grids import as_grid
from inma_jax.data.sample_moments import sample_acf
from inma_jax.experiments.study.curves import error_curves, power_curves
from inma_jax.fitting.results import Fit, doubts_about
from inma_jax.fitting.status import Status
from inma_jax.model.fields import INMA, Model
from inma_jax.model.lags import half_plane, lag_grid
from inma_jax.theory import marginal, moments

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "acf",
    "acf_map",
    "diagnostics",
    "error_curves",
    "field",
    "frequencies",
    "power_curves",
    "report",
]

_DATA, _MODEL = COLOURS[0], COLOURS[1]
_MISSING = "0.72"
_MOST_BARS = 40
_MOST_LISTED_COEFFICIENTS = 36
_LINE_INCHES = 0.17


def __dir__() -> list[str]:
    return __all__


def field(x: Any, ax: "Axes | None" = None) -> "Axes":
    """One grid, with row 0 at the top and missing cells in grey."""
    values = _one_grid(x, counts=False)
    ax = _grid_image(_axes(ax), values, "count", cmap="viridis")
    ax.set_title("Counts" + " (grey: missing)" * bool(np.isnan(values).any()))
    return ax


def acf_map(source: Any, ax: "Axes | None" = None, *, max_lag: tuple[int, int] = (3, 3)) -> "Axes":
    """The ACF of a model, a fit or a grid over all lags. Lag (0, 0), always 1, is grey."""
    source, (k, l) = _model_of(source), as_pair("max_lag", max_lag)
    if isinstance(source, Model):
        values, title = np.array(moments.acf(source, lag_grid(k, l))), "Model ACF"
    else:
        grid = _one_grid(source, counts=False)
        k, l = min(k, grid.shape[0] - 1), min(l, grid.shape[1] - 1)
        values, title = np.array(sample_acf(grid, lag_grid(k, l))), "Sample ACF"
    values[k, l] = np.nan
    extent = (-l - 0.5, l + 0.5, k + 0.5, -k - 0.5)
    ax = _grid_image(_axes(ax), values, "correlation", extent=extent, **_diverging(values, 0.05))
    ax.set(title=title, xlabel="lag l, across columns", ylabel="lag k, across rows")
    return ax


def acf(
    x: Any, model: Model | Fit, ax: "Axes | None" = None, *, max_lag: tuple[int, int] = (2, 2)
) -> "Axes":
    """The sample ACF beside the model's, from the nearest lag outwards."""
    grid = _one_grid(x, counts=False)
    lags = half_plane(*np.minimum(as_pair("max_lag", max_lag), np.subtract(grid.shape, 1)))
    return _acf_points(_axes(ax), lags, sample_acf(grid, lags), moments.acf(_model_of(model), lags))


def frequencies(x: Any, model: INMA | Fit, ax: "Axes | None" = None) -> "Axes":
    """How many cells hold each count, beside what the model expects."""
    grid = _one_grid(x, counts=True)
    observed = np.bincount(grid[~np.isnan(grid)].astype(int))
    expected = observed.sum() * np.asarray(marginal.pmf(_model_of(model), len(observed) - 1))
    return _frequency_bars(_axes(ax), observed, expected)


def diagnostics(diagnosis: Diagnosis, axes: Any = None) -> np.ndarray:
    """Four panels: frequencies, the PIT, the ACF in its envelope, and the Pearson residuals."""
    axes = new_figure((10, 7), shown=True).subplots(2, 2) if axes is None else np.asarray(axes)
    if axes.size != 4:
        raise ValueError(f"diagnostics draws on four axes, but got {axes.size}")
    bars, pit, points, image = axes.flat
    d = diagnosis
    _frequency_bars(bars, np.asarray(d.observed), np.asarray(d.expected))
    pit.bar(np.arange(10) / 10 + 0.05, d.pit, width=0.092, color=_DATA)
    pit.axhline(0.1, color=_MODEL, linestyle="--")
    pit.set(title="PIT: flat if the law fits", xlabel="model's cdf at the count", xlim=(0, 1))
    pit.set_ylabel("share of cells")
    _acf_points(points, np.asarray(d.lags), d.sample_acf, d.model_acf, (d.acf_lower, d.acf_upper))
    residuals = np.asarray(d.residuals).reshape(-1, d.residuals.shape[-1])
    _grid_image(image, residuals, "standard deviations", **_diverging(residuals, 3.0))
    image.set_title(f"Pearson residuals given lag {d.lag}")
    return axes


def report(
    x: Any, fit: Fit, diagnosis: Diagnosis, figure: "Figure | None" = None, *, title: str = ""
) -> "Figure":
    """One page: the verdict, the model in words, the data, their ACF and the diagnostics."""
    figure = new_figure(PAGE, shown=True) if figure is None else figure
    summary = [diagnosis.verdict, *diagnosis.findings, *doubts_about(fit)]
    return draw_report(figure, x, fit, diagnosis, title or "INMA fit", summary)


def draw_report(
    figure: "Figure", x: Any, fit: Fit, diagnosis: Diagnosis, title: str, summary: list[str]
) -> "Figure":
    model, (width, height) = fit.model, figure.get_size_inches()
    rows = ("  ".join(f"{b:.3f}" for b in row) for row in np.asarray(model.beta))
    lines = [
        *summary,
        f"Order {model.order}, origin {model.origin}, {model.thinning}, {model.innovations}. "
        f"Status {Status(int(fit.status)).name}.",
        *[f"β by rows: {'  |  '.join(rows)}"] * (model.beta.size <= _MOST_LISTED_COEFFICIENTS),
    ]
    wrapped = [
        textwrap.wrap(line, int(13 * (width - 1)), subsequent_indent="    ") for line in lines
    ]
    # The text takes the height that it needs, and the panels share the rest.
    inches = _LINE_INCHES * sum(map(len, wrapped))
    panel = max((height - inches) / 3 - 0.95, 0.5)
    layout = figure.add_gridspec(4, 2, height_ratios=[inches, panel, panel, panel])
    top = figure.add_subplot(layout[0, :])
    top.set_axis_off()
    blank = [""] * len(wrapped[0])
    rest = [*blank, *(line for paragraph in wrapped[1:] for line in paragraph)]
    for text, weight in ((wrapped[0], "bold"), (rest, "normal")):
        style: dict[str, Any] = {"va": "top", "fontsize": 9, "weight": weight, "parse_math": False}
        top.text(0, 1, "\n".join(text), **style).set_in_layout(False)
    axes = [figure.add_subplot(layout[row, column]) for row in (1, 2, 3) for column in (0, 1)]
    field(x, axes[0])
    acf_map(x, axes[1])
    diagnostics(diagnosis, axes[2:])
    figure.suptitle(title, fontsize="x-large", parse_math=False)
    return figure


def _axes(ax: "Axes | None") -> "Axes":
    return new_figure((6, 4.4), shown=True).add_subplot() if ax is None else ax


def _model_of(source: Any) -> Any:
    source = source.model if isinstance(source, Fit) else source
    if isinstance(source, Model) and source.batch_shape:
        raise ValueError(f"a picture shows one model, not a batch of shape {source.batch_shape}")
    return source


def _one_grid(x: Any, *, counts: bool) -> np.ndarray:
    grid = as_grid(x, counts=counts)
    if grid.values.ndim != 2:
        raise ValueError(f"a picture shows one grid, but x has shape {grid.values.shape}")
    return np.where(grid.mask, grid.values, np.nan)


def _diverging(values: np.ndarray, least: float) -> dict[str, Any]:
    limit = np.max(np.abs(values), where=np.isfinite(values), initial=least)
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def _grid_image(ax: "Axes", values: np.ndarray, label: str, cmap: str, **style: Any) -> "Axes":
    from matplotlib import colormaps
    from matplotlib.ticker import MaxNLocator

    # Square cells would shrink a long thin grid to a line.
    square = max(values.shape) <= 2.5 * min(values.shape)
    colours = colormaps[cmap].with_extremes(bad=_MISSING)
    image = ax.imshow(values, colours, aspect="equal" if square else "auto", **style)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.045, 1)), label=label)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    ax.set(xlabel="column", ylabel="row")
    return ax


def _acf_points(ax: "Axes", lags: np.ndarray, sample: Any, model: Any, band: Any = None) -> "Axes":
    order, at = np.argsort(np.sum(lags**2, axis=1), kind="stable")[:24], np.arange(len(lags))[:24]
    if band is not None:
        lower, upper = (np.asarray(limit)[order] for limit in band)
        ax.bar(at, upper - lower, 0.7, lower, color="0.86", label="95% envelope")
        ax.use_sticky_edges = False
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.plot(at, np.asarray(model)[order], "_", color=_MODEL, ms=9, mew=2, label="model")
    ax.plot(at, np.asarray(sample)[order], "o", color=_DATA, ms=4, label="sample")
    ax.set_xticks(at, [f"{k}, {l}" for k, l in lags[order]], rotation=90, fontsize="x-small")
    ax.set(title="Sample and model ACF", xlabel="lag k, l", ylabel="correlation")
    ax.margins(y=0.22)
    ax.legend(fontsize="x-small", ncols=3, loc="upper right", frameon=False)
    return ax


def _frequency_bars(ax: "Axes", observed: np.ndarray, expected: np.ndarray) -> "Axes":
    first = int(np.argmax((observed > 0) | (expected > 0.05)))
    width = -(-(len(observed) - first) // _MOST_BARS)
    starts = np.arange(first, len(observed), width)
    centres = starts + (width - 1) / 2
    ax.bar(centres, np.add.reduceat(observed, starts), 0.85 * width, color=_DATA, label="observed")
    ax.plot(centres, np.add.reduceat(expected, starts), "o-", color=_MODEL, ms=4, label="fitted")
    ax.locator_params(integer=True)
    label = "count" + f", in classes of {width}" * (width > 1)
    ax.set(title="Observed and fitted frequencies", xlabel=label, ylabel="cells")
    ax.legend(fontsize="small", frameon=False)
    return ax
