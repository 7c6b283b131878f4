"""The usual names of columns."""

import re
from collections.abc import Sequence

from inma_jax.io.grid.coordinates import lettered

ROWS = {"row", "rows", "zeile", "reihe", "fila", "ligne", "rij", "riga", "linha"}
COLUMNS = {"col", "cols", "column", "columns", "spalte", "columna", "colonne", "kolom"}
COLUMNS |= {"colonna", "coluna"}
_X_FORMS = "g# p# #m #cm #mm #km #um #utm utm# point# pos# coord# #position #coordinate #loc"
_X_FORMS += " location# centroid# #centroid center# #center centre# #centre #bin #cut cut#"
AXES: list[tuple[set[str], set[str]]] = [
    (ROWS, COLUMNS),
    (ROWS, {"range"}),
    ({"range"}, COLUMNS),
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
    (ROWS, {"quadrat", "plant", "tree", "vine", "position"}),
]
"""Names for (row, col), the likeliest first."""
NUMBERED_AXES = ROWS | COLUMNS | {"range", "i", "j", "r", "c", "quadrat", "plant", "tree", "vine"}
"""These count cells, where the others measure distances."""
COUNTS = {"count", "counts", "value", "values", "freq", "frequency", "anzahl"}
WEIGHTS = COUNTS - {"value", "values"} | {"n", "abundance", "individuals", "individualcount"}
"""How many individuals a point stands for."""
INDEXES = ROWS | {"", "unnamed0", "rownames", "rowname", "rowlabels", "index", "id", "no", "nr"}
WELLS = {"well", "wells", "wellid", "wellposition", "wellname"}
TIMES = {"time", "date", "year", "month", "week", "day"}
DESIGN = TIMES | WELLS | {"plot", "block", "rep", "replicate", "quadrat", "transect", "plate"}
PLACES = {"field", "site", "plot", "block", "plate", "location", "loc", "trial", "region", "area"}
PLACES |= {"transect", "farm", "orchard", "stand", "grid", "slide", "image", "env"}
KINDS = {"species", "spp", "sp", "taxon", "stage", "sex", "survey", "visit", "census"}
LAYERS = PLACES | TIMES | KINDS
_TOTAL = re.compile(
    r"(?i)((grand|row|col|column)[ _.]?)?(totals?|sums?|summe|gesamt\w*|all|means?|average|Σ):?"
)


def key(name: str) -> str:
    """A name without case, punctuation, unit or a suffix such as "index".

    >>> key("Row No."), key("x (m)"), key("col_index"), key("Unnamed: 0")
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
    keys = [key(name) for name in names]
    # R writes a table with these three names; Var1, Var2, Var3 would be a matrix.
    for rows, cols in AXES + [({"var1"}, {"var2"})] * (not COUNTS.isdisjoint(keys)):
        found = [[n for n, name in enumerate(keys) if name in axis] for axis in (rows, cols)]
        if len(found[0]) == len(found[1]) == 1:
            return found[0][0], found[1][0]
    # With named dimensions, R's table still ends in Freq.
    named = [n for n, name in enumerate(names) if key(name) not in INDEXES - ROWS]
    if len(named) == 3 and names[named[2]] == "Freq":
        first, second = named[:2]
        return (
            (second, first) if keys[first] in COLUMNS or keys[second] in ROWS else (first, second)
        )
    return None
