"""Points, rasters, plates, intervals, dates, presence and merged cells. `/` ends a line."""

import time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from inma_jax.data.lattice import is_staggered
from inma_jax.io.grid.reading import read_and_explain, read_grid

nan = np.nan
GRID = [[5, 0, 3], [2, 7, 2]]
HOLED = [[5, nan, 3], [2, 7, 2]]
PRESENT = [[1, 0, 0], [0, 1, 1]]
ESRI = "ncols 3/nrows 2/xllcorner 0/yllcorner -5.5/cellsize 10/"


def lines(header, form, grid=GRID):
    cells = np.ndenumerate(np.array(grid, object))
    texts = [form.format(r=s + 1, c=t + 1, R="ABCDEFGH"[s], n=n) for (s, t), n in cells]
    return "/".join([header] * bool(header) + texts)


def worded(yes, no):
    return lines("row,col,disease", "{r},{c},{n}", np.where(PRESENT, yes, no))


CLEAR = [
    (ESRI + "NODATA_value 255/5 255 3/2 7 2", HOLED),
    (ESRI + "NODATA_value 0/5 0 3/2 7 2", HOLED),
    (ESRI + "5 -9999 3/2 7 2", HOLED),
    (ESRI + "NODATA_value nan/5.0 nan 3.0/2.0 7.0 2.0", HOLED),
    (ESRI + "NODATA_value -3.4028234663852886e+38/5 -3.402823e+38 3/2 7 2", HOLED),
    (ESRI + "nodata_value 255.0/5 255/3 2/7 2/", HOLED),
    ("NROWS\t2/NCOLS\t3/XLLCENTER 0,5/YLLCENTER 0,5/DX 1/DY 2/ 5 0 3 2 7 2", GRID),
    ("# from a GIS/" + ESRI + "nbits 8/NODATA_value 255/5 255 3/2 7 2", HOLED),
    (ESRI + "NODATA_value NaN/NaN 0 3/2 7 2", [[nan, 0, 3], GRID[1]]),
    ("ncols,3,/nrows,2,/cellsize,1,/NODATA_value,99,/5,99,3/2,7,2", HOLED),
    ("north: 2/south: 0/east: 3/west: 0/rows: 2/cols: 3/5 * 3/2 7 2", HOLED),
    (lines("well,count", "{R}{c},{n}"), GRID),
    (lines("", "{R}{c},{n}"), GRID),
    (lines("Well;Sample;Colonies", "{R}{c:02};liver;{n}"), GRID),
    (lines("n,square", "{n},{R}-{c}"), GRID),
    (lines("id,count", "r{r:02}c{c:02},{n}"), GRID),
    (lines("well,count/-,cfu", "{R}{c},{n}") + "/Total,19", GRID),
    (lines("square,count", "{R}{c},{n}") + "/Total,19", GRID),
    ("well,n/b3,2/A1,5/A3,3/B1,2/B2,7/A2,", HOLED),
    (",V1,V2/A1,5,0/A2,3,2/B1,7,2/B2,1,1", [[5, 0], [3, 2], [7, 2], [1, 1]]),
    (lines("row,col,date,count", "{r},{c},3 May 2024,{n}"), GRID),
    (lines("row,col,date,count", "{r},{c},May 3, 2024,{n}"), GRID),
    (lines("row col date count", "{r} {c} 3 May 2024 {n}"), GRID),
    (lines("row col day month year count", "{r} {c} 3 May 2024 {n}"), GRID),
    (lines("row;col;date;count", "{r};{c};May 3, 2024;{n}"), GRID),
    (lines("when\trow\tcol\tn", "Fri 3 mai 2024 10 30\t{r}\t{c}\t{n}"), GRID),
    ("1 May 2024,5/2 May 2024,0/4 May 2024,7/5 May 2024,1", [[5], [0], [nan], [7], [1]]),
    ("date,n/2024-01-31,5/2024-02-29,0/2024-03-31,7/2024-05-31,1", [[5], [0], [7], [nan], [1]]),
    ("week,n/2023-12-25,5/2024-01-01,0/2024-01-08,7", [[5], [0], [7]]),
    ("date,n/2024-05-01,5/2024-05-04,0/2024-05-12,7", [[5], [0], [7]]),
    ("month,n/2023-11,5/2023-12,0/2024-02,7/2024-03,1", [[5], [0], [nan], [7], [1]]),
    *[
        (worded(*pair.split()), PRESENT)
        for pair in ["Y N", "yes No", "TRUE FALSE", "T F", "present absent", "P A", "+ -"]
    ],
    ("row,col,seen/1,1,no/1,2,NA/1,3,no", [[0, nan, 0]]),
    ("row,col,sprayed,n/1,1,Y,5/1,2,N,0", [[5, 0]]),
    ("Y,N,N/N,Y,Y", PRESENT),
    ("+ - -/- + +", PRESENT),
    ('"","V1","V2","V3"/"1",TRUE,FALSE,FALSE/"2",FALSE,TRUE,TRUE', PRESENT),
    ("quadrat,seen/1,Y/2,N/4,Y", [[1], [0], [nan], [1]]),
    (
        '"","y","x","Freq"/"1","(0.5,1]","[0,0.5]",3/"2","[0,0.5]","[0,0.5]",1/'
        '"3","(0.5,1]","(0.5,1]",0/"4","[0,0.5]","(0.5,1]",2',
        [[1, 2], [3, 0]],
    ),
    ('a,b,Freq/"(-0.001,0.333]",1,5/"(0.667,1]",1,3/"(0.333,0.667]",1,0', [[5], [0], [3]]),
    ("xbin,ybin,Freq/(0,500],[0,1),5/(1e+03,1.5e+03],[0,1),0", [[5, nan, 0]]),
    ('x,y,n/"(-5.0, 0.0]",1,5/"(-10.0, -5.0]",1,0', [[0, 5]]),
    ("x;y;n/1-2;0-5;5/3-4;0-5;0/7-8;0-5;3", [[5, 0, nan, 3]]),
    ("     x/y   (0,5] (5,10] (10,15]/  (0,5] 5 0 3/  (5,10] 2 7 2", GRID),
    (lines("field,row,quadrat,leaf", "F1,{r},{c},{n}"), GRID),
    ("row,left,middle,right/1,5,0,3/2,2,7,2/3,5,0,3/4,2,7,2", GRID * 2),
    ("count/4/3/5", [[4], [3], [5]]),
    ("year,cases/1990,5/1991,6/1992,2", [[5], [6], [2]]),
]


@pytest.mark.parametrize(("text", "expected"), CLEAR)
def test_ordinary_files_need_no_option(write, text, expected):
    assert_array_equal(read_grid(write(text)), np.array(expected), strict=True)


def test_a_plate_of_96_wells_in_any_order(write):
    rng = np.random.default_rng(0)
    plate = rng.poisson(4, (8, 12))
    header, *wells = lines("Well,Count", "{R}{c},{n}", plate).split("/")
    assert_array_equal(read_grid(write("/".join([header, *rng.permutation(wells)]))), plate)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (ESRI + "5 0 3/2 7", {}, "promises 2 × 3 cells, but 5"),
        ("ncols 90000/nrows 90000/cellsize 1/1 2", {}, "limit of 25,000,000"),
        (ESRI + "5 0 3/2 7 2", {"bin": 2}, "a raster is the grid itself"),
        ("5,0/2,7", {"absent": 0, "layout": "matrix"}, "a matrix is the grid itself"),
        ("row,col,state/1,1,ill/1,2,well", {}, "none of the columns .* holds counts"),
        ("row,col,state/1,1,ill/1,2,well", {"value": "state"}, "all the values are words"),
        (lines("well,n", "{R}{c},{n}") + "/blank,0", {}, "line 8 has the position 'blank'"),
        ("well,n/A1,about 4/A2,1/B1,0/B2,2", {}, "line 2, column n, holds 'about 4'"),
        ("5,0,3,1/2,7,2,0/1,1,4,4", {"bin": 2}, "If it is a matrix"),
        ("5,0,3,1/2,7,2,0/1,1,4,4", {"absent": 0}, "If it is a matrix"),
        ("x,y/1,2/NA,3/4,4", {"bin": 1}, "'x' on line 3 is missing"),
        ("x,y/1,2/3,9", {"bin": 0}, "bin must"),
        ("x,y/1,2/3,9", {"bin": (1, None)}, "bin must"),
        ("x,y/1,2/3,9", {"bin": 1, "step": 1}, "for points or step"),
        ("x,y,n/1,2,3", {"absent": -1}, "absent must"),
        ("x,y,n/1,2,3", {"absent": 0.5}, "absent must"),
    ],
)
def test_faults_are_named(write, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_grid(write(text), **options)


@pytest.mark.parametrize("side", [1e-3, 1e-9, 1e-320, (1e-7, 1)])
def test_too_many_squares_are_refused_at_once(write, side):
    start = time.process_time()
    with pytest.raises(ValueError, match=r"--bin .*limit of 25,000,000"):
        read_grid(write("x,y/3,14/17,2/8,9"), bin=side)
    assert time.process_time() - start < 1


@pytest.mark.parametrize("names", ["x y", "Easting Northing", "lon lat", "gx gy", "x_m y_m"])
@pytest.mark.parametrize("corner", [(0, 0), (-7.5, -2), (512_000, 5_400_000)])
def test_points_are_counted_as_by_a_histogram(tmp_path, names, corner):
    points = corner + np.random.default_rng(1).uniform(0, (10, 3), (200, 2))
    frame = pd.DataFrame(points, columns=names.split()).assign(dbh=12)
    frame.to_csv(tmp_path / "trees.csv")
    edges = corner[1] + 0.5 * np.arange(7), corner[0] + 2.5 * np.arange(5)
    expected = np.histogram2d(points[:, 1], points[:, 0], edges)[0].astype(np.int64)
    for source in (tmp_path / "trees.csv", frame, points):
        assert_array_equal(read_grid(source, bin=(0.5, 2.5)), expected, strict=True)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("x,y/0.05,0.05/0.3,0.05/0.7,0.05/0.75,0.05", {"bin": 0.1}, [[1, 0, 0, 1, 0, 0, 0, 2]]),
        ("x,y/0,0/10,3/20,10/4,4", {"bin": 10}, [[2, 2]]),
        ("x,y/0,0/2,1/2,1/1,0", {"bin": 1}, [[1, 1, 0], [0, 0, 2]]),
        ("x,y/-0.5,1/0.5,1/0.2,1", {"bin": 1}, [[1, 2]]),
        ("x,y/1,1/2,1/25,1", {"bin": 10, "absent": nan}, [[2, nan, 1]]),
        ("x,y,count/1,1,4/2,1,3/25,1,NA", {"bin": 10}, [[7, 0, nan]]),
        ("x,y,eggs/1,1,4/2,1,3/15,1,2", {"bin": 10}, [[2, 1]]),
        ("x,y,eggs/1,1,4/2,1,3/15,1,2", {"bin": 10, "value": "eggs"}, [[7, 2]]),
        (
            "x,y,sp/1,1,oak/25,1,ash/2,12,ash",
            {"bin": 10, "where": {"sp": "oak"}},
            np.eye(1, 6).reshape(2, 3),
        ),
        ("x,y,plot/1,1,1/15,1,1/95,95,2", {"bin": 10, "where": {"plot": 1}}, [[1, 1]]),
        ("1.5 0.5/0.5 0.2/1.2 0.1", {"bin": 1}, [[1, 2]]),
        ("along,kind/1.2,a/3.3,a/7.1,a", {"bin": 2, "col": "along"}, [[1, 1, 0, 1]]),
        (lines("row,col,n", "{r},{c},{n}"), {"bin": (2, 1)}, [[7, 7, 5]]),
        (
            lines("y,x,n", "{r},{c},{n}", np.arange(24).reshape(4, 6)),
            {"bin": (2, 3)},
            [[24, 42], [96, 114]],
        ),
        ("row,col,n/1,1,5/3,4,NA/3,1,2", {"absent": 0}, [[5, 0, 0, 0], [0] * 4, [2, 0, 0, nan]]),
        ("x,y,n/0,0,5/20,0,1/50,0,2", {"absent": 0}, [[5, 0, 1, 0, 0, 2]]),
        (
            "row,col,sp,n/1,1,a,5/2,2,b,1/1,2,b,1",
            {"absent": 0, "where": {"sp": "a"}},
            [[5, 0], [0, 0]],
        ),
        ("row,col,field,n/1,1,a,5/2,2,b,1", {"absent": 0, "where": {"field": "a"}}, [[5]]),
    ],
)
def test_bin_and_absent(write, text, options, expected):
    assert_array_equal(read_grid(write(text), **options), expected)


def test_unequal_pooling_is_a_warning(write):
    with pytest.warns(UserWarning, match="fewer cells"):
        assert read_grid(write(lines("row,col,n", "{r},{c},{n}")), bin=2).tolist() == [[14, 5]]


def test_squares_emptied_by_where_are_a_warning_unless_zeros_are_recorded(write):
    text = "row,col,spp,count/1,1,a,2/1,1,b,1/1,2,b,4/2,1,b,3/2,2,a,5/2,2,b,1"
    with pytest.warns(UserWarning, match="2 cells have lines, but none with spp = a.*--absent 0"):
        assert_array_equal(read_grid(write(text), where={"spp": "a"}), [[2, nan], [nan, 5]])
    reading = read_and_explain(write(text.replace("a,2", "a,0")), where={"spp": "a"})
    assert "--absent 0" in reading.account
    assert not reading.cautions


@pytest.fixture
def merged(tmp_path):
    def merged(rows, *areas):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for area in areas:
            book.active.merge_cells(area)
        book.save(tmp_path / "grid.xlsx")
        return tmp_path / "grid.xlsx"

    return merged


def test_merged_counts_are_named(merged):
    rows = [[None, *row] for row in [*GRID, [1, 4, 4]]]
    with pytest.raises(ValueError, match=r"merged cells \(B1:C1, D2:D3\)"):
        read_grid(merged(rows, "B1:C1", "D2:D3"))
    with pytest.raises(ValueError, match=r"merged cells \(B1:B2\)"):
        read_grid(merged([[4, 5], [3, 1], [2, 2]], "B1:B2"))
    with pytest.raises(ValueError, match=r"merged cells \(C2:C3\)"):
        read_grid(merged([["row", "col", "n"], [1, 1, 5], [1, 2, 0]], "C2:C3"))


def test_merged_titles_labels_and_holes_are_no_fault(merged, tmp_path):
    assert_array_equal(read_grid(merged([["Trial"], *GRID], "A1:C1")), GRID)
    reading = read_and_explain(merged([[5, None, None], GRID[1]], "B1:C1"))
    assert_array_equal(reading.grid, [[5, nan, nan], GRID[1]])
    assert "B1:C1" in reading.account
    cells = pd.DataFrame(GRID).stack().rename_axis(["row", "col"]).rename("n")
    cells.to_excel(tmp_path / "cells.xlsx")
    assert_array_equal(read_grid(tmp_path / "cells.xlsx"), GRID)


def test_staggered_cells_are_told_and_the_remedy_makes_neighbours(write):
    cells = [(s, t) for s in range(4) for t in range(s % 2, 10, 2)]
    for form in ("row,col,n/", "y,x,n/"):
        scale = (1, 1) if form[0] == "r" else (0.866, 0.5)
        text = form + "/".join(f"{s * scale[0]:.3f},{t * scale[1]},3" for s, t in cells)
        account = read_and_explain(write(text)).account
        assert "staggered, as on a hexagonal lattice" in account
        assert "(row + column) / 2" in account
    with pytest.warns(UserWarning, match="hexagonal"):
        read_grid(write(text), absent=0)
    mended = read_and_explain(
        write("row,col,n/" + "/".join(f"{s},{(s + t) / 2},3" for s, t in cells))
    )
    assert "hexagonal" not in mended.account
    # The six neighbours of an inner cell are now within one step of it.
    assert (~np.isnan(mended.grid[:3, 2:5])).sum() >= 7


def test_holes_and_thin_grids_are_not_staggered():
    board = np.indices((6, 9)).sum(axis=0) % 2 == 1
    assert is_staggered(board)
    assert is_staggered(np.stack([board, board]))
    others = [board[:1], board[:2, :2], np.indices((6, 9))[1] % 2 == 0, np.stack([board, ~board])]
    others += list(np.random.default_rng(0).random((50, 6, 9)) < 0.3)
    assert not any(map(is_staggered, others))
