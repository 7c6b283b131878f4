"""Formulas that no spreadsheet has calculated, and Excel's Strict form."""

import re
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from openpyxl.worksheet.formula import ArrayFormula

from inma_jax.io import read_grid
from inma_jax.io.formulas import read_regressors

from .trial_tables import TRIAL, Y

REFUSAL = "no calculated result. Open the workbook .* save it"


def rewritten(path, change):
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name).decode() for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, part in parts.items():
            new.writestr(name, change(part))
    return path


@pytest.fixture
def workbook(tmp_path):
    """Stores 0 for each formula past `results`. With `awaits`, that is what XlsxWriter does."""

    def workbook(rows, results=(), awaits=True):
        book, stored = openpyxl.Workbook(), iter(results)
        book.calculation.fullCalcOnLoad = awaits
        for row in rows:
            book.active.append(row)
        book.save(path := tmp_path / "grid.xlsx")
        empty = re.compile(r"<v ?/>|<v></v>")
        return rewritten(path, lambda part: empty.sub(lambda _: f"<v>{next(stored, 0)}</v>", part))

    return workbook


def plots(formula):
    lines = enumerate(TRIAL[["row", "col", "y", "w"]].to_numpy().tolist(), 2)
    return [["row", "col", "y", "w", "total"], *([*x, formula.format(n)] for n, x in lines)]


@pytest.mark.parametrize(
    ("formula", "awaits"),
    [
        ("=C{0}+B{0}", True),
        ("=ABS(C{0})", True),
        ("=2*$C{0} + 1.5", False),
        ("=SUM(B{0}:C{0})", False),
    ],
)
def test_a_column_of_uncalculated_formulas(workbook, formula, awaits):
    path = workbook(plots(formula), awaits=awaits)
    with pytest.raises(ValueError, match=f"row 2, column total, .*{REFUSAL}"):
        read_grid(path, value="total")
    with pytest.raises(ValueError, match=REFUSAL):
        read_grid(path, value="y", where={"total": 0})
    for terms, exposure in [("total", None), ("C(total)", None), ("w", "total")]:
        with pytest.raises(ValueError, match=REFUSAL):
            read_regressors(f"y ~ {terms}", path, exposure)
    assert_array_equal(read_grid(path, value="y"), Y)


@pytest.mark.parametrize(
    ("rows", "results"),
    [
        ([[5, 0, 3], [2, "=A1+2", 2]], []),
        ([["=1+4", "=2*3"], ["=7", "=8"]], []),
        ([[5, 2, "=A1+B1"], [2, 7, "=A2+B2"]], [7]),
        ([[5, "=2*A1"], [2, "=2*A2"]], [10]),
        ([[5, "=ABS(A1)", "=B1"], [2, 4, 4]], []),
        ([["row", "col", "y"], [1, 1, 5], [1, "=B2+1", 7]], []),
    ],
)
def test_other_layouts(workbook, rows, results):
    with pytest.raises(ValueError, match=REFUSAL):
        read_grid(workbook(rows, results))


def test_a_workbook_that_is_only_calculated_by_hand(workbook):
    manual = '<calcPr calcMode="manual" calcOnSave="0"/>'
    path = workbook([[5, 3], [2, "=ABS(A1)"]])
    with pytest.raises(ValueError, match=REFUSAL):
        read_grid(rewritten(path, lambda part: re.sub("<calcPr[^>]*>", manual, part)))


def test_the_later_cells_of_an_array_formula(workbook):
    first = ArrayFormula("C2:D3", "=2*A2:B3")
    path = workbook([["row", "col", "a", "b"], [1, 1, first, 0], [1, 2, 0, 0]])
    with pytest.raises(ValueError, match=REFUSAL):
        read_grid(path, value="b")


@pytest.mark.parametrize("awaits", [True, False])
def test_true_zeros_are_read(workbook, awaits):
    above = np.maximum(Y - 5, 0)
    path = workbook(plots("=MAX(C{0}-5,0)"), above.ravel(), awaits)
    assert_array_equal(read_grid(path, value="total"), above)
    path = workbook(plots("=C{0}-SUM(C{0}:C{0})"), awaits=awaits)
    assert_array_equal(read_grid(path, value="total"), 0 * Y)


def test_zeros_that_cannot_be_checked_give_a_warning(workbook):
    with pytest.warns(UserWarning, match="every formula in column 5 has the result 0"):
        read_grid(workbook(plots("=ABS(C{0})"), awaits=False), value="total")


def test_strict_open_xml(workbook):
    def strict(part):
        usual = r"http://schemas\.openxmlformats\.org/(spreadsheetml|officeDocument)/2006/"
        return re.sub(usual, r"http://purl.oclc.org/ooxml/\1/", part)

    assert_array_equal(read_grid(rewritten(workbook(plots("a")), strict), value="y"), Y)
