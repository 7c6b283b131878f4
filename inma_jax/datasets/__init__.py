"""Real count grids that ship with the package."""

from importlib import resources as _resources

import numpy as _np

__all__ = ["yeast"]


def yeast() -> _np.ndarray:
    """Yeast cells in the 20 × 20 squares of a haemacytometer, as a fresh integer array.

    The counts are Table I of Student (1907), "On the error of counting with a haemacytometer",
    Biometrika 5, in the order of ``YeastD.mat`` in the R package HistData.

    >>> x = inma.datasets.yeast()
    >>> x.shape, x[0, :6].tolist(), float(x.mean())
    ((20, 20), [2, 2, 4, 4, 4, 5], 4.68)
    """
    text = _resources.files(__name__).joinpath("yeast.txt").read_text(encoding="utf-8")
    return _np.loadtxt(text.splitlines(), dtype=_np.int64)
