"""Predictions as a CSV with one line a cell. It holds numbers alone."""

import os
from typing import Any

import numpy as np

from inma_jax._core.atomic import atomic_path


def write_predictions(
    path: str | os.PathLike[str], x: np.ndarray, prediction: Any, positions: dict[int, np.ndarray]
) -> None:
    """`positions` gives the coordinates of the rows (0) and the columns (1), where known.

    With no cell missing, each was predicted from the others, and its count stands beside that.
    """
    predicted = np.isnan(x) | (is_complete := not np.isnan(x).any())
    indices = np.indices(x.shape)
    columns = {"row": indices[0] + 1, "col": indices[1] + 1}
    for axis, values in positions.items():
        columns[f"{('row', 'col')[axis]}_position"] = values[indices[axis]]
    columns["observed"] = ~np.isnan(x)
    for name, values in prediction._asdict().items():
        exact = x if name != "variance" else np.zeros(x.shape)
        columns[name] = np.where(predicted, np.round(np.asarray(values, float), 4), exact)
    if is_complete:
        columns["count"] = x
    table = np.stack([np.ravel(values) for values in columns.values()], axis=1, dtype=float)
    with atomic_path(path) as scratch, scratch.open("w", encoding="ascii", newline="") as file:
        file.write(",".join(columns) + "\n")
        for line in table.tolist():
            file.write(",".join(f"{value:.12g}" for value in line).replace("nan", "NA") + "\n")
