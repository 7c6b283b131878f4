"""Text files: their encoding, delimited text as a table, and ASCII rasters."""

import codecs
import collections
import contextlib
import csv
import re
from collections.abc import Iterator

import numpy as np

from inma_jax.io.grid.coordinates import INTERVAL
from inma_jax.io.grid.options import Options, option
from inma_jax.io.grid.table import HEAD, Row, Table, check_size, some
from inma_jax.io.grid.values import ERROR, number, parse_numbers

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949)]
_CODE_PAGES += ["cp950", "cp850", "mac-roman"]
_SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", "whitespace": "space"}
# Not comments: spreadsheet errors such as #N/A, and # as the name of a column.
_COMMENT = re.compile(
    rf"\s*(?!{ERROR}[,;\t|]|(?!##|#\w*[a-z]){ERROR}(?:\s|$))#(?!#*[,;\t|]|\d+[,;\t|])"
)
_DECLARATION = re.compile(r'(?i)"?sep=(.)"?\s*')
_BARE_INTERVAL = re.compile(rf"(?<![^\s,;|]){INTERVAL}(?=(?:[^\"]*\"[^\"]*\")*[^\"]*$)")
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = re.compile(
    rf"(?i)\b(?:\d\d?\.? {_MONTH}|{_MONTH} \d\d?,?) (?:19|20)\d\d\b(?: [\d:]{{5,8}})?"
)
_Line = tuple[int, str]
_ENTRY = re.compile(
    r'(?i)\s*(?:#.*\n\s*)*"?(?!nan?\b)([a-z_]{2,20})"?[ \t:=,;]+([^\s;]{0,60}[^\s,;]).*\n'
)
_PLACING = {"cellsize", "dx", "xllcorner", "xllcenter", "nodata_value", "north"}
_LONGEST_HEADER = 20
_DEFAULT_NO_DATA = {"ESRI": "-9999", "GRASS": "*"}


# Encodings


def decode(data: bytes, options: Options) -> tuple[str, str]:
    """The text, with ``\\n`` for every line ending, and the name of its encoding."""
    encoding = options.encoding or _detect_encoding(data, options)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"{option('encoding', encoding)} names no text encoding") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ValueError(
            f"line {line} is not {encoding} text. Name the encoding with {option('encoding')}"
        ) from None
    if "\0" in text:
        # Binary files have other control characters, and wide encodings many more nulls.
        if 8 * text.count("\0") < len(text) and not re.search("[\x01-\x08]", text):
            line = text.count("\n", 0, text.index("\0")) + 1
            raise ValueError(
                f"line {line} holds a null character, as a damaged file may. Remove it"
            )
        raise ValueError(
            "this is not text, a .npy file or an Excel workbook. If it is text, name its "
            f"encoding with {option('encoding')}"
        )
    for ending in ("\r\r\n", "\r\n", "\r", "\x85", "\u2028", "\u2029"):
        text = text.replace(ending, "\n")
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a"), encoding


def _detect_encoding(data: bytes, options: Options) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, digits and separators still leave their zero bytes in fixed places.
    head = data[:4096]
    zeros = tuple(head[start::4].count(0) > len(head) / 8 for start in range(4))
    wide: dict[tuple[int, ...], str] = {(0, 1, 0, 1): "UTF-16-LE", (1, 0, 1, 0): "UTF-16-BE"}
    wide |= {(0, 1, 1, 1): "UTF-32-LE", (1, 1, 1, 0): "UTF-32-BE"}
    if zeros in wide:
        return wide[zeros]
    with contextlib.suppress(UnicodeError):
        data.decode("UTF-8")
        return "UTF-8"
    # Digits are the same in all code pages, so only the names that the user typed can matter.
    typed = [*options.named_columns, *(options.where or {}).values(), *options.missing]
    wanted = [name.casefold() for name in map(str, typed) if not name.isascii()]
    for encoding in _CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            text = data.decode(encoding).casefold()
            if all(name in text for name in wanted):
                return encoding
    return "latin-1"


# Delimited text


def read_delimited(text: str, encoding: str, options: Options) -> Table:
    lines = list(enumerate(text.removesuffix("\n").split("\n"), 1))[options.skip :]
    separator = options.separator
    if lines and (declared := _DECLARATION.fullmatch(lines[0][1])):
        separator, lines = separator or declared[1], lines[1:]
    comments = [line for line in lines if _COMMENT.match(line[1])]
    if "#" in text:
        lines = [(n, _uncommented(line)) for n, line in lines if not _COMMENT.match(line)]
    if re.search(INTERVAL, text):  # Even with no quotes, an interval is one field.
        lines = [(n, _BARE_INTERVAL.sub(r'"\g<0>"', line)) for n, line in lines]
    chosen = separator or _detect_separator(lines)
    _refuse_huge_matrix(lines, chosen)

    rows = list(_split(lines, chosen))
    if chosen in (",", "whitespace") and _has_split_dates(lines, chosen):
        rows = list(_split([(n, _DATE.sub(r'"\g<0>"', line)) for n, line in lines], chosen))
    if not separator and chosen == ",":
        _refuse_decimal_commas(rows)
    form = f"{_SEPARATORS.get(chosen, repr(chosen))}-separated text"
    table = Table(rows, form + f" in {encoding}" * (encoding != "UTF-8"), separator=chosen)
    first = next((row.line for row in rows if row.filled), 0)
    if above := [(n, line.lstrip("# \t")) for n, line in comments if n < first]:
        words = re.split(r"[,;\t|]" if re.search(r"[,;\t|]", above[-1][1]) else " +", above[-1][1])
        table.comment = Row(above[-1][0], [word.strip(' "') for word in words])
    table.note_skipped("comments", [Row(n, []) for n, _ in comments])
    if doubtful := _data_among_comments(comments, rows, chosen):
        table.caution(
            f"lines that start with # are skipped as comments, but some look like data (line "
            f"{some(doubtful)}). If they are data, put their first field in quotes"
        )
    return table


def _data_among_comments(comments: list[_Line], rows: list[Row], separator: str) -> list[int]:
    """The lines that may start with a label such as #A7: their numbers lie where the data's do."""

    def are_numbers(cells: list[str]) -> tuple[bool, ...]:
        return tuple(number(cell.strip(' "')) is not None for cell in cells)

    labelled = [(n, line) for n, line in comments if re.match(r"\s*#\w", line)]
    if not labelled:
        return []
    usual = set(filter(any, (are_numbers(row.cells) for row in rows[:HEAD])))
    delimiter = None if separator == "whitespace" else separator
    return [n for n, line in labelled if are_numbers(line.split(delimiter)) in usual]


def _uncommented(line: str) -> str:
    return line if '"' in line else re.sub(r"(?<=\d) +# [^,;\t|]*$", "", line)


def _detect_separator(lines: list[_Line]) -> str:
    """Each line votes for the separator that leaves most of its digits in numbers."""
    sample = [line for _, line in lines if line.strip()][:200]
    if named := _header_separator(sample):
        return named
    votes = dict.fromkeys(_SEPARATORS, 0.0)
    for line in sample:
        line = _DATE.sub("date", line[:1000]).rstrip().rstrip(";")
        scores = {separator: _score(line, separator) for separator in _SEPARATORS}
        best = max(scores, key=lambda separator: scores[separator][0])
        votes[best] += scores[best][1]
    best = max(votes, key=votes.__getitem__)
    if best != "whitespace" and votes[best]:
        return best
    # Lines with one value and empty cells, such as "3;;", have not shown their separator.
    for separator in "\t;":
        if all(separator in line and " " not in line.strip() for line in sample):
            return separator
    # With single spaces, pandas writes nothing for a missing cell.
    ragged = len({len(line.split()) for line in sample[1:]}) > 1
    single = len({line.count(" ") for line in sample}) == 1
    return " " if ragged and single and not any("\t" in s for s in sample) else "whitespace"


def _header_separator(sample: list[str]) -> str | None:
    """The separator that splits a line of names as it does the lines below, whatever they hold."""
    bare = [re.sub(r'"[^"]*"', "_", line[:100_000]) for line in sample]
    for n, line in enumerate(bare[:5]):
        below = bare[n + 1 :]
        for separator in "\t;|,":
            names = [name.strip() for name in line.split(separator)]
            worded = sum(map(bool, names)) > 1 and not re.search(r"(?<!\w)\d", line)
            alike = [other for other in below if other.count(separator) == len(names) - 1]
            # A title with a comma may stand above numbers with decimal commas.
            decimals = separator == "," and ", " in line and ", " not in "".join(alike)
            if worded and not decimals and len(alike) > 0.8 * len(below):
                return separator
    return None


def _score(line: str, separator: str) -> tuple[int, float]:
    """How many digits fall in numbers, and how much the line looks like data."""
    mark = r"\s" if separator == "whitespace" else re.escape(separator)
    if separator != "whitespace" and separator not in re.sub(r'"[^"]*"', "", line):
        return 0, 0.0
    cells = [cell.strip(' \t"') for cell in re.findall(rf'(?:"[^"]*"|[^{mark}])+', line)]
    numbers = [cell for cell in cells if number(cell) is not None]
    # Spaces and commas also occur inside dates and names, where they leave other fields joined.
    joined = {"whitespace": r"\w[,;|]\w", ",": r"[;\t|]"}.get(separator)
    if joined and any(re.search(joined, c) and f'"{c}"' not in line for c in {*cells} - {*numbers}):
        return 0, 0.0
    return sum(map(str.isdigit, "".join(numbers))), len(numbers) ** 2 / max(len(cells), 1)


def _split(lines: list[_Line], separator: str) -> Iterator[Row]:
    spaces = separator == "whitespace"
    texts = (re.sub(r"\s", " ", line).strip() if spaces else line for _, line in lines)
    delimiter = " " if spaces else separator
    # Inside quotes a line may end, so the reader needs the endings.
    reader = csv.reader(
        (text + "\n" for text in texts), delimiter=delimiter, skipinitialspace=separator != " "
    )
    start = 0
    try:
        for cells in reader:
            line, text = lines[start]
            if (reader.line_num > start + 1 or '"' in text) and _swallows_data(cells, lines, start):
                raise csv.Error("a quote is never closed")
            cells = [cell.strip() for cell in cells]
            quoted = 0
            if '"' in text or "'" in text:
                cells = [re.sub(r"""^(?:="(.*)"|'(.*?)'?)$""", r"\1\2", cell) for cell in cells]
                quoted = re.match(r'(?:\s*"[^"]*"[^"]?)*', text)[0].count('"') // 2  # type: ignore[index]
            yield Row(line, [] if cells == [""] and '"' not in text else cells, quoted)
            start = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {lines[start][0]} cannot be split into fields: {error}") from None


def _swallows_data(cells: list[str], lines: list[_Line], start: int) -> bool:
    """Whether a stray quote has made one field of the lines that follow it."""
    inner = [part for cell in cells for part in cell.split("\n")[1:]]
    return any(re.match(r"[\d.]+[,;\t| ]+[\d.]+[,;\t| ]", part) for part in inner) or (
        cells[-1].endswith("\n") and start + len(inner) == len(lines) and len(inner) > 1
    )


def _has_split_dates(lines: list[_Line], separator: str) -> bool:
    """Whether the lines fit the header only if a date such as May 3, 2024 is one field."""
    head = [line for _, line in lines[:HEAD] if line.strip()]
    first = next((n for n, line in enumerate(head) if n and _DATE.search(line)), 0)
    if not first or '"' in head[first]:
        return False
    texts = head[first - 1], _DATE.sub("date", head[first]), head[first]
    names, joined, split = (len(text.split("," if separator == "," else None)) for text in texts)
    return names == joined < split


def _refuse_huge_matrix(lines: list[_Line], separator: str) -> None:
    """Spare the wait and the memory of splitting every line of a table that is too large."""
    filled = [line for _, line in lines if line]
    middle = filled[len(filled) // 2] if filled else ""
    width = len(middle.split()) if separator == "whitespace" else middle.count(separator) + 1
    if width > 50:  # A narrower table may have one line a cell.
        check_size((len(filled) - HEAD) * (width - 2), f"the table is {len(filled):,} × {width:,}")


def _refuse_decimal_commas(rows: list[Row]) -> None:
    """One column of numbers such as 3,0 looks like two."""
    widths = collections.Counter(len(row.cells) for row in rows if row.cells)
    pairs = [row for row in rows if len(row.cells) == 2]
    if max(widths) != 2 or not all(re.fullmatch(r"-?\d+,\d+", ",".join(r.cells)) for r in pairs):
        return
    tails = [row.cells[1] for row in pairs]
    if widths[1] or set(tails) == {"0"} or any(re.match(r"0\d", tail) for tail in tails):
        raise ValueError(
            f"line {pairs[0].line} holds {','.join(pairs[0].cells)!r}, which could be one number "
            f"or two. Give {option('separator', ',')} for two, or {option('separator', ';')} "
            "for one"
        )


# Rasters in the text formats of ESRI and GRASS: a header of keywords, then the cells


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

    return parse_numbers(texts, locate, table, options, "").reshape(int(rows), int(cols)), table


def _is_code(text: str, code: str) -> bool:
    value, wanted = number(text), number(code)
    if value is None or wanted is None:
        return text.lower() == code.lower()
    # The lowest float32 is a usual code, and the header prints more digits of it than the cells.
    return value == wanted or (abs(wanted) > 1e30 and abs(value / wanted - 1) < 1e-4)
