"""Which columns hold the coordinates and the counts: by their names, or else by their entries."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from inma_jax.io.grid.coordinates import (
    as_numbers,
    is_lattice,
    is_well,
    lettered,
    numbered,
    split_wells,
)
from inma_jax.io.grid.options import Options, option
from inma_jax.io.grid.table import HEAD, Row, column, some
from inma_jax.io.grid.values import (
    caseless,
    composed,
    is_missing,
    number,
    presence_digits,
    value_fault,
)

_ROWS = {"row", "rows", "zeile", "reihe", "fila", "ligne", "rij", "riga", "linha"}
_COLUMNS = {"col", "cols", "column", "columns", "spalte", "columna", "colonne", "kolom"}
_COLUMNS |= {"colonna", "coluna"}
_X_FORMS = "g# p# #m #cm #mm #km #um #utm utm# point# pos# coord# #position #coordinate #loc"
_X_FORMS += " location# centroid# #centroid center# #center centre# #centre #bin #cut cut#"
_AXES: list[tuple[set[str], set[str]]] = [
    (_ROWS, _COLUMNS),
    (_ROWS, {"range"}),
    ({"range"}, _COLUMNS),
    ({"y"}, {"x"}),
    ({"northing", "north"}, {"easting", "east"}),
    ({"lat", "latitude"}, {"lon", "long", "lng", "longitude"}),
    ({"i"}, {"j"}),
    ({"s"}, {"t"}),
    ({"r"}, {"c"}),
    ({"level0", "dim0"}, {"level1", "dim1"}),
    *(({form.replace("#", "y")}, {form.replace("#", "x")}) for form in _X_FORMS.split()),
    ({"decimallatitude"}, {"decimallongitude"}),
    ({"utmn", "utmnorthing", "northingm"}, {"utme", "utmeasting", "eastingm"}),
    (_ROWS, {"quadrat", "plant", "tree", "vine", "position"}),
]
"""Names for (row, col), the likeliest first."""
NUMBERED_AXES = _ROWS | _COLUMNS | {"range", "i", "j", "r", "c", "quadrat", "plant", "tree", "vine"}
"""These count cells, where the others measure distances."""
COUNTS = {"count", "counts", "value", "values", "freq", "frequency", "anzahl"}
_WEIGHTS = COUNTS - {"value", "values"} | {"n", "abundance", "individuals", "individualcount"}
"""How many individuals a point stands for."""
INDEXES = _ROWS | {"", "unnamed0", "rownames", "rowname", "rowlabels", "index", "id", "no", "nr"}
WELLS = {"well", "wells", "wellid", "wellposition", "wellname"}
_TIMES = {"time", "date", "year", "month", "week", "day"}
DESIGN = _TIMES | WELLS | {"plot", "block", "rep", "replicate", "quadrat", "transect", "plate"}
PLACES = {"field", "site", "plot", "block", "plate", "location", "loc", "trial", "region", "area"}
PLACES |= {"transect", "farm", "orchard", "stand", "grid", "slide", "image", "env"}
KINDS = {"species", "spp", "sp", "taxon", "stage", "sex", "survey", "visit", "census"}
LAYERS = PLACES | _TIMES | KINDS
_TOTAL = re.compile(
    r"(?i)((grand|row|col|column)[ _.]?)?(totals?|sums?|summe|gesamt\w*|all|means?|average|Σ):?"
)
_POSITION = re.compile(
    r"left|right|middle|mid|cent(er|re)|top|bottom|inner|outer|upper|lower|(north|south)?(east|west)?"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
    r"|(mon|tues?|wed|wednes|thur?s?|fri|sat|satur|sun)(day)?"
)
Axes = tuple[int | None, int | None]
"""The columns of the row and of the column. They are the same one for wells such as A1."""
_MOST_CANDIDATES = 8


def choose_columns(
    names: list[str], rows: list[Row], named: bool, options: Options
) -> tuple[Axes, int | None]:
    """The coordinates' columns, and that of the counts if there is one."""
    row, col, value = (
        None
        if (wanted := getattr(options, keyword)) is None
        else find_column(keyword, wanted, names)
        for keyword in ("row", "col", "value")
    )
    filters = {find_column("where", name, names) for name in options.where or ()}
    pair = find_axes(["" if n == value else name for n, name in enumerate(names)])
    free = [n for n in range(len(names)) if n != value and n not in filters and names[n]]
    if pair is None and options.bin and (len(free) == 2 or (len(free) == 3 and not named)):
        pair = free[1], free[0]  # Points are written as x, y.
    elif not named and len(names) == 3 and value not in (0, 1):
        pair = 0, 1
    if row is None and col is None:
        if pair is None and not named and value is None and options.absent is not None:
            raise ValueError(_with_matrix_hint(axes_question(names, rows, free), options))
        row, col = pair or _unnamed_axes(names, rows, free, value, options)
    elif pair and (row is None or col is None):
        given = row if col is None else col
        other = pair[0] if given == pair[1] or (row is None and given != pair[0]) else pair[1]
        row, col = (given, other) if col is None else (other, given)
    same = (
        row is not None
        and row == col
        and not is_well(rows[0].cells[row])
        and find_wells(names, rows, [row]) is None
    )
    if same or (value is not None and value in (row, col)):
        raise ValueError(
            f"{option('row')}, {option('col')} and {option('value')} must be different columns"
        )
    if value is None:
        others = [n for n in range(len(names)) if n not in {row, col, *filters}]
        points = bool(options.bin) or _are_scattered(names, rows, (row, col), options)
        value = _count_column(names, rows, others, points, options)
    return (row, col), value


def _unnamed_axes(
    names: list[str], rows: list[Row], free: list[int], value: int | None, options: Options
) -> Axes:
    """Wells, or the one axis of a transect or a series. Any other layout is a question."""
    if (wells := find_wells(names, rows, free)) is not None:
        return wells, wells
    if options.bin and len(free) == 1:
        return free[0], None
    if not options.bin and not lattice_pairs(names, rows, free):
        columns = {n: column(rows, n) for n in free}
        designed = [n for n in free if bare_name(names[n]) in INDEXES | DESIGN]
        counters = [n for n in free if n in designed or n == free[0] < (value or len(names))]
        for n in counters:
            if len(set(columns[n])) == len(rows) and (n in designed or _is_sorted(columns[n])):
                return (n if as_numbers(columns[n]) else None), None
        # The transects of several species or sites, one after the other.
        layers = [n for n in free if not _could_be_axis(names[n], columns[n])]
        layers = [
            n for n in layers if number(columns[n][0]) is None or bare_name(names[n]) in KINDS
        ]
        along = [n for n in free if n not in layers and (n in counters or free[0] in layers)]
        for n, layer in itertools.product(along, layers):
            if bare_name(names[n]) not in COUNTS and is_lattice(columns[n], columns[layer], 4):
                return n, None
        varied = [n for n in counters if len(set(columns[n])) > 1]
        if value is not None and not any(n in designed or _is_sorted(columns[n]) for n in varied):
            return None, None
    raise ValueError(_with_matrix_hint(axes_question(names, rows, free), options))


def _count_column(
    names: list[str], rows: list[Row], others: list[int], points: bool, options: Options
) -> int | None:
    keys = {n: bare_name(names[n]) for n in others}
    if points:  # A point's other numbers are marks, such as a tree's girth.
        wanted = _WEIGHTS if options.bin else _WEIGHTS | COUNTS
        found = [n for n in keys if keys[n] in wanted]
        if not found:
            return None
    else:
        counts = COUNTS | (set() if "x" in keys.values() else {"y"})
        found = [n for n in keys if keys[n] in COUNTS]
        found = found or [n for n in keys if keys[n] in counts]
    if not found:
        measured = [n for n in keys if keys[n] not in INDEXES | DESIGN]
        found = [n for n in measured if any(number(row.cells[n]) is not None for row in rows)]
        if len(found) != 1 or not _could_be_values(column(rows, found[0]), options):
            found += [n for n in measured if presence_digits(column(rows, n), options)]
    if len(found) > 1:
        raise ValueError(value_question(names, rows, sorted(found), options))
    return found[0] if found else None


def _are_scattered(names: list[str], rows: list[Row], axes: Axes, options: Options) -> bool:
    """Whether the positions are too few to be the cells of the grid that they span."""
    measured = [n for n in {*axes} if n is not None and bare_name(names[n]) not in NUMBERED_AXES]
    if len(measured) < 2 or any(options.step) or options.absent is not None:
        return False
    first, second = (column(rows, n) for n in measured)
    return 4 * len(set(zip(first, second, strict=True))) <= len(set(first)) * len(set(second))


def find_wells(names: list[str], rows: list[Row], among: list[int]) -> int | None:
    """The column of positions such as A1 and B12."""
    for n in sorted(among, key=lambda n: bare_name(names[n]) not in WELLS):
        # A line of totals or a "blank" must not hide the plate.
        texts = column(rows, n)
        if 4 * sum(map(is_well, texts[:HEAD])) < 3 * len(texts[:HEAD]):
            continue
        if wells := split_wells(list(filter(is_well, texts))):
            sides = [len(set(axis)) for axis in wells]
            places = len(set(zip(*wells, strict=True)))
            full = min(sides) > 1 and 2 * places > sides[0] * sides[1]
            # Treatments such as A1 and B2 recur, where the wells of one plate do not.
            if (full and 10 * places > 9 * len(wells[0])) or bare_name(names[n]) in WELLS:
                return n
    return None


def lattice_pairs(names: list[str], rows: list[Row], among: list[int]) -> list[tuple[int, int]]:
    """The likeliest pairs of columns to be (row, col), by their entries and then their names."""
    keys = {n: bare_name(names[n]) for n in among[:_MOST_CANDIDATES]}
    columns = {n: texts for n in keys if _could_be_axis(names[n], texts := column(rows, n))}
    fewest = 4 if len(names) == 3 else 9
    ranks = {}
    for a, b in itertools.combinations(columns, 2):
        if not is_lattice(columns[a], columns[b], fewest if b == 1 else 9):
            continue
        # A species that was never found is no axis.
        constant = [keys[n] for n in (a, b) if len(set(columns[n])) == 1]
        if any(key not in _ROWS | _COLUMNS and not key.isdigit() for key in constant):
            continue
        if keys[a] in _COLUMNS or keys[b] in _ROWS:
            a, b = b, a
        ranks[a, b] = (
            all(len(set(columns[n])) > 1 for n in (a, b)),
            (keys[a] in _ROWS) + (keys[b] in _COLUMNS),
            sum(keys[n] not in PLACES | _TIMES for n in (a, b)),
            sum(number(columns[n][0]) is not None for n in (a, b)),
        )
    return [pair for pair, rank in ranks.items() if rank == max(ranks.values())]


def _could_be_axis(name: str, texts: list[str]) -> bool:
    return bare_name(name) not in KINDS | COUNTS and as_numbers(texts) is not None


def _could_be_values(texts: list[str], options: Options) -> bool:
    """Words and negative codes do not rule a column out, as they may mark missing cells."""
    values = [number(text) for text in set(texts) if not is_missing(text, options)]
    faults = [value_fault(abs(value), options.counts) for value in values if value is not None]
    return not any(faults) if faults else bool(presence_digits(texts, options))


def _is_sorted(texts: list[str]) -> bool:
    """Whether the entries run one way, as coordinates do and counts do not. Words pass."""
    values = as_numbers(texts) or []
    return values in (sorted(values), sorted(values, reverse=True))


# Questions for the user


def axes_question(names: list[str], rows: list[Row], among: list[int]) -> str:
    pairs = lattice_pairs(names, rows, among)
    if len(pairs) == 1:
        row, col = (column_label(names, n) for n in pairs[0])
        return (
            f"the columns {row} and {col} look like coordinates. For one line a cell, give "
            f"{option('row', row)} and {option('col', col)}"
        )
    choices = [
        column_label(names, n) for n in sorted({*itertools.chain(*pairs)}) or range(len(names))
    ]
    return (
        f"which of the columns {some(choices, 30)} are the coordinates? For one line a cell, give "
        f"{option('row')} and {option('col')}, by name or by number, or just one for a transect"
    )


def value_question(names: list[str], rows: list[Row], choices: list[int], options: Options) -> str:
    listed = some([column_label(names, n) for n in choices], 30)
    fitting = [n for n in choices if _could_be_values(column(rows, n), options)]
    fitting = [n for n in fitting if bare_name(names[n]) in COUNTS] or fitting
    question = f"which of the columns {listed} holds the counts?"
    if len(choices) == 1:
        return f"give {option('value', column_label(names, choices[0]))}"
    if len(fitting) == 1:
        likely = column_label(names, fitting[0])
        return f"{question} For the likely one, give {option('value', likely)}"
    return f"{question} Name it with {option('value')}"


def _with_matrix_hint(question: str, options: Options) -> str:
    given = options.bin or options.absent is not None
    return question + ". If it is a matrix, leave out bin and absent" * bool(given)


def column_label(names: list[str], n: int) -> str | int:
    """What a user types to choose this column."""
    return names[n] if names[n] and names.count(names[n]) == 1 else n + 1


# Columns by name


def find_column(keyword: str, wanted: Any, names: list[str]) -> int:
    found = columns_meant(text := str(wanted).strip(), names)
    if len(found) > 1:
        raise ValueError(
            f"several columns are named {text!r}. Give its number, as in "
            f"{option(keyword, found[0] + 1)}"
        )
    if not found:
        raise ValueError(
            f"{option(keyword)} names {wanted!r}, but the columns are {some(names, 30)}"
        )
    return found[0]


def columns_meant(text: str, names: list[str]) -> list[int]:
    """By name, or else by number from 1."""
    numbered = text.isdecimal() and 1 <= int(text) <= len(names)
    return columns_named(text, names) or ([int(text) - 1] if numbered else [])


def columns_named(text: str, names: list[str]) -> list[int]:
    """Those with this name, or else with it in another letter case."""
    found = [n for n, name in enumerate(names) if composed(name) == composed(text)]
    return found or [n for n, name in enumerate(names) if caseless(name) == caseless(text)]


def bare_name(name: str) -> str:
    """A name without case, punctuation, unit or a suffix such as "index".

    >>> bare_name("Row No."), bare_name("x (m)"), bare_name("col_index"), bare_name("Unnamed: 0")
    ('row', 'x', 'col', 'unnamed0')
    """
    bare = re.sub(r"[\W_]", "", re.sub(r"(?<=\w)\s*[(\[][^\d]*[)\]]$", "", name.casefold()))
    suffixed = re.fullmatch(r"(row|col|column|x|y)(id|idx|index|no|nr|num|number|coord|pos)", bare)
    return suffixed[1] if suffixed else bare


def is_total(name: str) -> bool:
    return _TOTAL.fullmatch(name) is not None


def find_axes(names: Sequence[str]) -> tuple[int, int] | None:
    """The columns that hold the row and the column of each cell, if their names are usual."""
    letters = lettered(names[1:])
    if letters and len(letters) > 3 and letters[0] <= 2 and letters == sorted(letters):
        return None  # A matrix with columns a, b, c, ... has an i and a j too.
    keys = [bare_name(name) for name in names]
    # R writes a table with these three names; Var1, Var2, Var3 would be a matrix.
    for rows, cols in _AXES + [({"var1"}, {"var2"})] * (not COUNTS.isdisjoint(keys)):
        found = [[n for n, name in enumerate(keys) if name in axis] for axis in (rows, cols)]
        if len(found[0]) == len(found[1]) == 1:
            return found[0][0], found[1][0]
    # With named dimensions, R's table still ends in Freq.
    named = [n for n, name in enumerate(names) if bare_name(name) not in INDEXES - _ROWS]
    if len(named) == 3 and names[named[2]] == "Freq":
        first, second = named[:2]
        return (
            (second, first) if keys[first] in _COLUMNS or keys[second] in _ROWS else (first, second)
        )
    return None


def are_positions(names: list[str]) -> bool:
    """Whether the names are such as V1, V2 or A, B or left, right, and unlike snails, slugs."""
    stems = {re.sub(r"(\d+|.)$", "", name) for name in names}
    if len(stems) == 1 and bare_name(min(stems)) in KINDS | COUNTS:
        return False
    letters = lettered([name[-1:] for name in names] if len(stems) == 1 else names)
    if letters or numbered(names) or numbered(names[:-1] if len(names) > 2 else names):
        return True
    digits = sum(number(name) is not None or bool(re.search(r"\d", name)) for name in names)
    return 2 * digits > len(names) or all(_POSITION.fullmatch(bare_name(name)) for name in names)
