"""Rasters in the text formats of ESRI and GRASS: a header of keywords, then the cells."""

import re

import numpy as np

from inma_jax.io.grid.options import Options, option
from inma_jax.io.grid.spelling import number, parse
from inma_jax.io.grid.table import Table, check_size

_ENTRY = re.compile(
    r'(?i)\s*(?:#.*\n\s*)*"?(?!nan?\b)([a-z_]{2,20})"?[ \t:=,;]+([^\s;]{0,60}[^\s,;]).*\n'
)
_PLACING = {"cellsize", "dx", "xllcorner", "xllcenter", "nodata_value", "north"}
_LONGEST_HEADER = 20
_DEFAULT_NO_DATA = {"ESRI": "-9999", "GRASS": "*"}


def read_raster(text: str, options: Options) -> tuple[np.ndarray, Table] | None:
    """The grid and a table that holds the notes, or None if `text` has no raster's header."""
    header: dict[str, str] = {}
    end = 0
    while len(header) < _LONGEST_HEADER and (match := _ENTRY.match(text, end)):
        header[match[1].lower()], end = match[2], match.end()
    kind = "ESRI" if "nrows" in header or "ncols" in header else "GRASS"
    sides = [header.get("n" * (kind == "ESRI") + name) for name in ("rows", "cols")]
    if None in sides or _PLACING.isdisjoint(header):
        return None
    rows, cols = (number(side) or 0.0 for side in sides)
    if not all(side >= 1 and side.is_integer() for side in (rows, cols)):
        raise ValueError(f"the raster's header gives {sides[0]} rows and {sides[1]} columns")
    check_size(rows * cols, f"the raster is {rows:,.0f} × {cols:,.0f}")
    if number(header.get("multiplier", "1")) != 1:
        raise ValueError("the raster has a multiplier. Export it with the counts themselves")
    options.refuse_cell_options("a raster")

    # The header alone gives the shape: a row may run over several lines.
    body = text[end:]
    texts = body.replace(";", " ").split()
    if len(texts) != rows * cols and "," in body:
        texts = re.split(r"[\s,]+", body.strip(" ,\n"))
    if len(texts) != rows * cols:
        raise ValueError(
            f"the raster's header promises {rows:.0f} × {cols:.0f} cells, but {len(texts):,} "
            f"values follow. To read them as they stand, give "
            f"{option('skip', text.count(chr(10), 0, end))}"
        )
    named = [header[name] for name in ("nodata_value", "nodata", "null") if name in header]
    code = named[0] if named else _DEFAULT_NO_DATA[kind]
    table = Table([], f"a raster in {kind}'s text format, with north at the top")
    if codes := {cell for cell in set(texts) if _is_code(cell, code)}:
        texts = ["" if cell in codes else cell for cell in texts]
        table.notes.append(f"{code!r} means missing")

    def locate(i: int) -> str:
        return f"row {i // int(cols) + 1}, column {i % int(cols) + 1} of the raster"

    return parse(texts, locate, table, options, "").reshape(int(rows), int(cols)), table


def _is_code(text: str, code: str) -> bool:
    value, wanted = number(text), number(code)
    if value is None or wanted is None:
        return text.lower() == code.lower()
    # The lowest float32 is a usual code, and the header prints more digits of it than the cells.
    return value == wanted or (abs(wanted) > 1e30 and abs(value / wanted - 1) < 1e-4)
