"""Results as a CSV that pandas and R read as it is, and in which a spreadsheet runs nothing."""

import csv
import io
import json
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from inma_jax._core.entries import fingerprint

RESULTS_FORMAT = 1

_LONGEST_ENTRY = 30_000
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NOT_READ_AS_TEXT = re.compile(
    rf"""[=+\-@'\#].*                                   # a formula, an error, or our own mark
    | [\d\W_]*\d[\d\W_]* ([et][\d\W]+z? | [ap]m)?       # a number, a date or a time
    | [\d\W]* {_MONTH} \W*\d[\d\W]* | \d+\W* {_MONTH}   # a date with its month in words
    | true | false | t | f | n/?a | <na> | nan | null | none | inf | infinity""",
    re.VERBOSE | re.IGNORECASE,
)


def as_cell(value: Any) -> Any:
    """Numbers and text as they are, and a list or a table as JSON text."""
    if isinstance(value, dict):
        return json.dumps({key: _abridged(item) for key, item in value.items()})
    return json.dumps(_abridged(value)) if isinstance(value, list | tuple) else value


def _abridged(value: Any) -> Any:
    """A grid too long for a spreadsheet's cell gives way to a digest that tells it apart."""
    if len(json.dumps(value)) <= _LONGEST_ENTRY:
        return value
    return {"sha256": fingerprint(value).hex()}


def table_bytes(columns: Sequence[str], rows: Iterable[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    # Quoted, a label with a semicolon also stays in one cell where that is the separator.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_protect(row[column]) for column in columns] for row in rows)
    return text.getvalue().encode()


def read_table(path: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """The rows of a table that `table_bytes` wrote, with every number a float."""
    with Path(path).expanduser().open(encoding="utf-8", newline="") as file:
        try:
            rows = list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
        except (ValueError, csv.Error):
            raise ValueError(f"{path} is not a table as run_study writes it") from None
    return [{column: _restore(cell) for column, cell in row.items()} for row in rows]


def _protect(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    seen = unicodedata.normalize("NFKC", cell).strip()
    is_list = seen.startswith("[")
    return f"'{cell}" if not is_list and _NOT_READ_AS_TEXT.fullmatch(seen) else cell


def _restore(cell: Any) -> Any:
    return (cell.removeprefix("'") or None) if isinstance(cell, str) else cell
