"""Figures and colours for every picture. Matplotlib loads on use."""

import importlib.util
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart, less the yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
PAGE = (9.0, 11.5)


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("pictures need matplotlib, the extra 'plot': pip install matplotlib")


def new_figure(size: tuple[float, float], *, shown: bool) -> "Figure":
    """A figure that pyplot and notebooks show, or one that leaves no global state behind."""
    require_matplotlib()
    if shown:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained")
