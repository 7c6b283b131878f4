"""Bias and root mean squared error from sums that are exact, and so free of their order."""

import math
from fractions import Fraction

import numpy as np

PARTS = ("0", "1", "2", "4")
COLUMNS = ("used", "bias", "bias_se", "sd", "rmse", "rmse_se")

_UNIT = 2**64


def sums(errors: np.ndarray) -> dict[str, int]:
    """The sums of the finite errors' powers, as whole multiples of a fixed small unit."""
    whole = [round(Fraction(error) * _UNIT) for error in errors[np.isfinite(errors)].tolist()]
    return {part: sum(error ** int(part) for error in whole) for part in PARTS}


def summary(sums: dict[str, int]) -> dict[str, float | None]:
    """The figures in `COLUMNS`, with None for those that too few errors leave undefined.

    The standard error of the RMSE is that of the mean square over twice the RMSE.
    """
    n = sums["0"]
    figures: dict[str, float | None] = dict.fromkeys(COLUMNS) | {"used": n}
    if n == 0:
        return figures
    first, second, fourth = (Fraction(sums[part], n * _UNIT ** int(part)) for part in PARTS[1:])
    figures.update(bias=float(first), rmse=math.sqrt(second))
    if n > 1:
        sd = math.sqrt((second - first**2) * n / (n - 1))
        rmse_se = math.sqrt((fourth - second**2) / (4 * second * (n - 1))) if second else 0.0
        figures.update(sd=sd, bias_se=sd / math.sqrt(n), rmse_se=rmse_se)
    return figures
