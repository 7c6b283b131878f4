"""Workbooks, .npy files, arrays and data frames."""

import gzip
import io
import pickle
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from inma_jax.io import read_grid
from inma_jax.io.grid.table import MAX_BYTES

GRID = np.array([[5, 0, 3], [2, 7, 2]])
HOLED = np.where(GRID == 0, np.nan, GRID)
CELLS = pd.DataFrame([(s, t, n) for (s, t), n in np.ndenumerate(GRID)], columns=["Row", "Col", "y"])


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "grid.xlsx")
        return tmp_path / "grid.xlsx"

    return workbook


def test_the_only_sheet_with_numbers_is_read_wherever_its_table_lies(workbook):
    rows = [["Trial"], [], [None, None, 5, "#N/A", "3"], [None, None, 2, 7.0, 2]]
    assert_array_equal(read_grid(workbook(notes=[["See the next sheet"]], data=rows)), HOLED)


def test_several_sheets_need_a_choice(workbook):
    path = workbook(May=GRID.tolist(), June=(GRID + 3).tolist())
    with pytest.raises(ValueError, match=r"May, June.*--sheet May"):
        read_grid(path)
    assert_array_equal(read_grid(path, sheet="june"), GRID + 3)
    assert_array_equal(read_grid(path, sheet=2), GRID)
    with pytest.raises(ValueError, match="none of the sheets"):
        read_grid(path, sheet="July")


def test_a_formula_needs_its_stored_result(workbook, tmp_path):
    path = workbook(data=[[5, 0, 3], [2, "=A1+2", 2]])
    with pytest.raises(ValueError, match=r"row 2, column 2.*formula"):
        read_grid(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</f>", b"</f><v>7</v>"))
    assert_array_equal(read_grid(tmp_path / "saved.xlsx"), GRID)


def test_a_typed_number_has_one_reading(workbook):
    assert read_grid(workbook(data=[[1.234, 7]]), counts=False).tolist() == [[1.234, 7]]


def test_a_stray_cell_far_away_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD9000"] = 1
    book.save(tmp_path / "grid.xlsx")
    with pytest.raises(ValueError, match=r"row 9,000 .*limit"):
        read_grid(tmp_path / "grid.xlsx")


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def archive(name):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as file:
        file.writestr(zipfile.ZipInfo(name), "")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("array", "expected"),
    [(GRID.astype(">u2"), GRID), (HOLED, HOLED), (GRID[None] * 1.0, GRID), (GRID[0], GRID[:1])],
)
def test_npy(tmp_path, array, expected):
    (tmp_path / "grid").write_bytes(npy(array))
    assert_array_equal(read_grid(tmp_path / "grid"), expected, strict=True)


REFUSED = {
    "nothing is unpickled. Save plain": npy(GRID.astype(object)),
    "a pickle": pickle.dumps(GRID),
    "not one grid": npy(np.stack([GRID, GRID])),
    r"index \[0, 1\] holds -1.0": npy(GRID - 1),
    "whole number": npy(GRID / 2),
    "real numbers": npy(GRID + 1j),
    "length does not fit": npy(GRID)[:-1],
    "is damaged": npy(GRID)[:20],
    "limit": npy(GRID).replace(b"(2, 3), }        ", b"(900000000, 3), }"),
    r"old \.xls": b"\xd0\xcf\x11\xe0" + bytes(99),
    "OpenDocument": archive("content.xml"),
    "npz": archive("arr_0.npy"),
    "workbook is damaged": archive("[Content_Types].xml"),
    "compressed": gzip.compress(b"1,2"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_other_files_are_refused_by_kind(tmp_path, message):
    (tmp_path / "grid").write_bytes(REFUSED[message])
    with pytest.raises(ValueError, match=message):
        read_grid(tmp_path / "grid")


def test_a_file_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "grid").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="larger than the limit"):
        read_grid(tmp_path / "grid")


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (pd.DataFrame(GRID), GRID),
        (pd.DataFrame(GRID, index=["a", "b"], columns=["V1", "V2", "V3"]), GRID),
        (pd.DataFrame(GRID).reset_index(), GRID),
        (pd.DataFrame(HOLED).astype("Int64"), HOLED),
        (pd.DataFrame([[1, 5], [2, 5], [3, 5], [4, 0]]), [[1, 5], [2, 5], [3, 5], [4, 0]]),
        (pd.DataFrame([[5, 0], [None, None], [2, 7]]), [[5, 0], [np.nan] * 2, [2, 7]]),
        (pd.DataFrame(GRID, index=[7, 8], columns=[1, 2, 4]), np.insert(GRID * 1.0, 2, np.nan, 1)),
        (CELLS, GRID),
        (CELLS[CELLS.y > 0][::-1], HOLED),
        (CELLS.set_index(["Row", "Col"]), GRID),
        (CELLS.pivot(index="Row", columns="Col"), GRID),
        (xr.DataArray(HOLED), HOLED),
        (np.ma.masked_equal(GRID, 0), HOLED),
        ([[5, None, 3], [2, 7, 2]], HOLED),
    ],
)
def test_frames_and_arrays(source, expected):
    assert_array_equal(read_grid(source), np.array(expected), strict=True)


def test_an_array_is_not_changed():
    array = GRID * 1.0
    assert_array_equal(read_grid(array, missing=0), HOLED)
    assert_array_equal(array, GRID)
