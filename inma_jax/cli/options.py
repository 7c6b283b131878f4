"""The options that several commands share."""

import argparse
import json
import re
from typing import Any

from inma_jax.cli.laws import FITTED_LAW_NAMES, LAW_NAMES, LAW_PARAMETERS

PAIR_FLAGS = (
    "--order",
    "--origin",
    "--shape",
    "--lag",
    "--max-lag",
    "--max-order",
    "--reach",
    "--bin",
)

_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
READING: dict[str, dict[str, Any]] = {
    "row": {"metavar": "COLUMN", "help": "with one line a cell: the column of row positions"},
    "col": {"metavar": "COLUMN", "help": "the column of column positions"},
    "value": {"metavar": "COLUMN", "help": "the column of counts"},
    "where": {"action": "append", "metavar": "COLUMN=VALUE", "help": "keep only such lines"},
    "step": {"nargs": "+", "help": "the distance between coordinates, or one for each axis"},
    "absent": {"metavar": "COUNT", "help": "the count of a cell with no line (default: missing)"},
    "bin": {"metavar": "SIDE", "help": "count points in squares of this side, or of DOWN,ACROSS"},
    "layout": {"choices": ("matrix", "cells"), "help": "a matrix, or one line a cell"},
    "header": {**_SWITCH, "help": "whether the first row holds names"},
    "row_names": {**_SWITCH, "help": "whether the first column holds names"},
    "totals": {**_SWITCH, "help": "whether a last row or column of sums is left out"},
    "place_by": {"choices": ("names", "order"), "help": "what places a matrix's rows and columns"},
    "empty_rows": {"choices": ("skip", "missing"), "help": "what a matrix's empty rows mean"},
    "skip": {"type": int, "metavar": "N", "help": "lines to pass over at the top"},
    "sheet": {"help": "a workbook's sheet, by name or number"},
    "encoding": {"help": "such as cp1252"},
    "separator": {"help": "one character, tab or whitespace"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "the decimal mark"},
    "missing": {"action": "append", "metavar": "TEXT", "help": "another spelling of missing"},
}


def pair(text: str) -> tuple[int, int]:
    """``1 2``, ``1,2`` or ``1x2``."""
    if not (match := re.fullmatch(r"\(?(-?\d+) ?[,x× ] ?(-?\d+)\)?", text.strip())):
        raise argparse.ArgumentTypeError(f"expected two integers, as in 1,2, not {text!r}")
    return int(match[1]), int(match[2])


def one_or_pair(text: str) -> tuple[int, int]:
    return (int(text),) * 2 if text.isdecimal() else pair(text)  # type: ignore[return-value]


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in re.split(r"[,\s]+", text.strip("[] "))]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers, as in 0.5,0.5, not {text!r}") from None


def matrix(text: str) -> list[list[float]]:
    """``1,0.4;0.3,0.7`` or ``[[1, 0.4], [0.3, 0.7]]``."""
    if text.lstrip().startswith("[["):
        return json.loads(text)
    return [numbers(row) for row in text.split(";")]


def seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"expected an integer from 0 to 2**32 - 1, not {text!r}")
    return int(text)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=seed, default=0, help="of the random draws (default 0)")


def add_reading(parser: argparse.ArgumentParser, *, real_values: bool = False) -> None:
    group = parser.add_argument_group("reading the file (a clear file needs none of these)")
    for name, settings in READING.items():
        group.add_argument(flag(name), **settings)
    if real_values:
        group.add_argument("--counts", **_SWITCH, help="--no-counts admits any real values")


def add_family(
    group: Any, *, default_origin: str = "0,0", laws: tuple[str, ...] = FITTED_LAW_NAMES
) -> None:
    group.add_argument("--innovations", metavar="LAW", help=f"{', '.join(laws)} (default poisson)")
    group.add_argument("--thinning", metavar="NAME", help="independence (default), spread, nested")
    help_text = f"the cell's own place in the window (default {default_origin})"
    group.add_argument("--origin", type=pair, metavar="A,B", help=help_text)


MODEL_CHOICES = (
    "auto", "select", "max_order", "trend", "window", "reach", "order", "origin",
    "innovations", "thinning", "method", "fixed", "free", "max_steps",
)  # fmt: skip


def add_choices(parser: argparse.ArgumentParser) -> None:
    """The flags that say which model to fit."""
    group = parser.add_argument_group("the model")
    add, switch = group.add_argument, dict[str, Any](action="store_true")
    add("--auto", **switch, help="choose the trend, the window and the law")
    add("--formula", help="the counts and their covariates, as in 'y ~ spray * lead'")
    add(
        "--exposure",
        metavar="COLUMN|FILE",
        help="the area or effort, to which the mean is proportional",
    )
    add("--trend", type=int, metavar="DEGREE", help="of a polynomial in the row and the column")
    add("--window", metavar="KIND", help="exponential or gaussian, for long-range dependence")
    add("--reach", type=one_or_pair, metavar="N", help="of that window, or one an axis (default 8)")
    add("--order", type=pair, metavar="Q1,Q2", help="a free window's shape less one (default 1,1)")
    add_family(group, default_origin="the corner that suits the diagonals")
    add("--method", help="yule-walker (default), whittle, gaussian, pairwise or likelihood")
    add("--fixed", action="append", default=[], metavar="NAME=X", help="hold one, as in beta11=0")
    add("--free", action="append", default=[], metavar="NAME", help="estimate one, as in beta00")
    add("--select", **switch, help="choose among stationary models: orders, corners and laws")
    add("--max-order", type=pair, metavar="Q1,Q2", help="for --auto and --select (default 2,2)")
    add("--max-steps", type=int, metavar="N", help="of the optimiser (default 200; likelihood 30)")


def add_model(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a model, in place of a saved one")
    group.add_argument("--beta", type=matrix, help="INMA coefficients by rows: '1,0.4;0.3,0.7'")
    group.add_argument(
        "--inar", type=float, nargs=3, metavar=("A10", "A01", "A11"), help="INAR coefficients"
    )
    add_family(group, laws=LAW_NAMES)
    for name in LAW_PARAMETERS:
        metavar = "P,P,..." if name.endswith("pmf") else "X"
        group.add_argument(
            flag(name), type=numbers, metavar=metavar, help=f"the innovations' {name}"
        )
