"""Small files, as their writers write them. A `/` stands for the end of a line."""

import subprocess
import sys

import numpy as np
import pytest

from inma_jax.io.grid.reading import read_and_explain, read_grid

nan = np.nan
GRID = [[5, 0, 3], [2, 7, 2]]
HOLED = [[5, nan, 3], [2, 7, 2]]
CELLS = "1,1,5/1,2,0/1,3,3/2,1,2/2,2,7/2,3,2"


CLEAR = [
    ("5,0,3/2,7,2", GRID),
    ("5, 0, 3/2, 7, 2/", GRID),
    ("5,0,3,/2,7,2,/", GRID),
    ("5|0|3/2|7|2", GRID),
    ("  5  0\t3 /  2  7  2", GRID),
    ("5,0;0,0;3,0/2,0;7,0;2,0", GRID),
    ("5,0 0,0 3,0/2,0 7,0 2,0", GRID),
    ('"5","0","3"/"2","7","2"', GRID),
    ("5.000,0.000,3.000/2.000,7.000,2.000", GRID),
    ("sep=;/5;0;3/2;7;2", GRID),
    ("# counts/# of 1907/5e+00 0e+00 3e+00 # first/2e+00 7e+00 2e+00/# end", GRID),
    ('"","V1","V2","V3"/"1",5,0,3/"2",2,7,2', GRID),
    ('"";"X1";"X2";"X3"/"1";5;0;3/"2";2;7;2', GRID),
    ('"V1" "V2" "V3"/"1" 5 NA 3/"2" 2 7 2', HOLED),
    ("V1 V2 V3/1 5 0 3/2 2 7 2", GRID),
    ('"1" 5 0 3/"2" 2 7 2', GRID),
    ('"1","2","3"/5,0,3/2,7,2', GRID),
    ('"","X","V1","V2","V3"/"1",1,5,0,3/"2",2,2,7,2', GRID),
    ("     [,1] [,2] [,3]/[1,]    5    0    3/[2,]    2    7    2", GRID),
    (",0,1,2/0,5,0,3/1,2,7,2", GRID),
    ("0,1,2/0,5,0,3/1,2,7,2", GRID),
    ("0,1,2/5.0,,3.0/2.0,7.0,2.0", HOLED),
    ("0,1,2,3,4,5/5,0,3,2,7,2", [[5, 0, 3, 2, 7, 2]]),
    ("#,A,B,C/1,5,0,3/2,2,7,2", GRID),
    ("site,V1,V2,V3/1,5,0,3/2,2,7,2", GRID),
    ("plot,1,2,3/A,5,0,3/B,2,7,2", GRID),
    ("Plots of 2 m, June 1907/,1,2/R1,5,0/R2,2,7", [[5, 0], [2, 7]]),
    (",C1,C2,C3,Remarks/,-,-,-,/R1,5,0,3,checked/R2,2,7,2,", GRID),
    ("row,col,n/(m),(m),-/" + CELLS, GRID),
    ("Table 1/5/0/3", [[5], [0], [3]]),
    ("north,5,0,3/south,2,7,2", GRID),
    ("y\\x,0,30,60/30,5,0,3/0,2,7,2", GRID),
    ("row,3,4,6/1,5,0,3/2,2,7,2", [[5, 0, nan, 3], [2, 7, nan, 2]]),
    (",count,count,count/col,1,2,3/row,,,/1,5,0,3/2,2,7,2", GRID),
    (
        "Sum of n,Column Labels,,,/Row Labels,1,2,3,Grand Total/1,5,0,3,8/2,2,7,2,11/"
        "Grand Total,7,7,5,19",
        GRID,
    ),
    ("Survey 2019, 6 plots//5,0,3//2,7,2//Source: our own", GRID),
    ("Survey,,/,,/5,0,3/2,7,2/,,", GRID),
    ("Year:,2019,,/,A,B,C/r1,5,0,3/,,,/r2,2,7,2", GRID),
    ("Yeast counts/5 0 3/2 7 2/5 1 1", [*GRID, [5, 1, 1]]),
    (",,,/,5,0,3/,2,7,2", GRID),
    (",A,B/r1,5,0/r2,,/r3,2,7/r4,,", [[5, 0], [nan, nan], [2, 7], [nan, nan]]),
    ("5,0/NA,NA/2,7", [[5, 0], [nan, nan], [2, 7]]),
    (",0,3/2,7,2/2,1,1", [[nan, 0, 3], [2, 7, 2], [2, 1, 1]]),
    ("#N÷A,0,3/2,7,2", [[nan, 0, 3], [2, 7, 2]]),
    ("5  3/2 7 2/2 7 ", [*HOLED, [2, 7, nan]]),
    ('"1,234",0/2,7', [[1234, 0], [2, 7]]),
    ("1.234,0;0/2;7", [[1234, 0], [2, 7]]),
    ("1\u202f234;0/2;1'007", [[1234, 0], [2, 1007]]),
    ("5,0,3", [[5, 0, 3]]),
    ("0,1,2,3", [[0, 1, 2, 3]]),
    ("5/0/3", [[5], [0], [3]]),
    ('"x"/5/NA/3', [[5], [nan], [3]]),
    ("year,count/2001,5/2002,0/2004,3", [[5], [0], [nan], [3]]),
    ("1,2,3/4,5,6", [[1, 2, 3], [4, 5, 6]]),
    ("a,b,c,d,e,f,g,h,i,j/5,0,3,2,7,2,1,1,1,1", [[5, 0, 3, 2, 7, 2, 1, 1, 1, 1]]),
    ("ROW,Col,Count/" + CELLS, GRID),
    ("Counts by row and column/row,col,yield/" + CELLS + "/Total,,19", GRID),
    ("# row col n/" + CELLS.replace(",", " "), GRID),
    ("x (m),y (m),z/" + CELLS, np.transpose(GRID)),
    ('"row" "col" "y"/"1" 1 1 5/"2" 1 2 0', [[5, 0]]),
    (",row,col,y,block,trt/0,1,1,5,1,T1/1,1,2,0,2,T2", [[5, 0]]),
    ("Var1,Var2,Freq/A,A,5/B,A,2/A,C,3", [[5, nan, 3], [2, nan, nan]]),
    ("row,col,n/R2,C10,5/R1,C9,2", [[2, nan], [nan, 5]]),
    ("x;y;n/-0,5;10;5/0;10;0/1;10;3", [[5, 0, nan, 3]]),
    ("x,y,n/0,0,5/0.33,0,0/0.67,0,3/1,0,1", [[5, 0, 3, 1]]),
    ("x,y,n/0.3,0,5/0.30000000000000004,1,0/0.4,0,3", [[5, 3], [0, nan]]),
    ('row,col,n,note/1,1,5,"wet,/windy"/1,2,0,6" tall', [[5, 0]]),
]


@pytest.mark.parametrize(("text", "expected"), CLEAR)
def test_clear_files_need_no_option(write, text, expected):
    np.testing.assert_array_equal(read_grid(write(text)), np.array(expected), strict=True)


AMBIGUOUS = [
    ("0,1,2/5,0,3/2,7,2", "line 1 .*--header", {"header": True}, GRID),
    ("0,1,2/5,0,3", "--no-header", {"header": False}, [[0, 1, 2], [5, 0, 3]]),
    ("0/5/3", "line 1 .*--header", {"header": True}, [[5], [3]]),
    ("0,5,0,3/1,2,7,2", "line 1.*--row-names", {"row_names": True}, GRID),
    ("0,30,60,90/5,0,3,1", "--header", {"header": True}, [[5, 0, 3, 1]]),
    ("5,0/,/2,7", "line 2 .*--empty-rows skip", {"empty_rows": "skip"}, [[5, 0], [2, 7]]),
    ("5//2", "line 2 .*--empty-rows missing", {"empty_rows": "missing"}, [[5], [nan], [2]]),
    ("5,0,3/2,7,2/7,7,5", "line 3 .*--totals", {"totals": True}, GRID),
    (",1,2,3/1,5,0,3/2,2,7,2/,7,7,5", "line 4 .*--totals", {"totals": True}, GRID),
    ("2019,2020,2021/5,0,3/2,7,2", "line 1 .*--header", {"header": True}, GRID),
    ("1907,,/5,0,3/2,7,2", "line 1 .*--header", {"header": True}, GRID),
    ("t,y/1,5/2,0/3,3/4,1", "line 2.*--row-names", {"row_names": True}, [[5], [0], [3], [1]]),
    ("5,0,3,8/2,7,2,11", "last column.*--no-totals", {"totals": True}, GRID),
    ("1.234;0/2;7", "line 1, column 1.*--decimal ,", {"decimal": ","}, [[1234, 0], [2, 7]]),
    ("1.000,12/2,7", "line 1, column 1.*--decimal ,", {"decimal": ","}, [[1000, 12], [2, 7]]),
    ("5,0/3,0", "line 1 .*--separator ';'", {"separator": ";"}, [[5], [3]]),
    ("5,-999,3/2,7,2", "line 1, column 2.*--missing=-999", {"missing": -999}, HOLED),
    ("5,lost,3/2,7,2", "line 1, column 2.*--missing lost", {"missing": ["lost"]}, HOLED),
    ("5,0/2,7.5", "line 2, column 2.*--no-counts", {"counts": False}, [[5, 0], [2, 7.5]]),
    ("2019/5,0,3/2,7,2", "line 1 .*--skip", {"skip": 1}, GRID),
    (",V1,V3,V2/a,5,3,0/b,2,2,7", "line 1 .*--place-by names", {"place_by": "names"}, GRID),
    ("V1,V1,V2/5,0,3/2,7,2", "line 1 .*--place-by order", {"place_by": "order"}, GRID),
    (CELLS, "line 1 .*--row 1", {"row": 1, "col": "2", "value": 3}, GRID),
    (CELLS, "--layout matrix", {"layout": "cells"}, GRID),
    ("V1,V2,V3/" + CELLS, "line 2 .*--row V1", {"row": "v1", "col": "V2"}, GRID),
    ("row,col,a,b/1,1,5,6", r"a, b .*\(--value\)", {"value": "A"}, [[5]]),
    ("t,temp,count/1,9,5/2,9,0", "line 1 .*--value count", {"col": "t"}, [[5, 0]]),
    (
        "row,col,t,count/1,1,1,5/1,2,1,0/1,1,2,4",
        "line 4 repeats the cell of line 2 .*--where t=1",
        {"where": {"T": "1.0"}},
        [[5, 0]],
    ),
    ("x,y,n/0,0,5/2,0,0/5,0,3", "line .*--step", {"step": 1}, [[5, nan, 0, nan, nan, 3]]),
]


@pytest.mark.parametrize(("text", "message", "options", "expected"), AMBIGUOUS)
def test_the_option_in_the_message_settles_it(write, text, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read_grid(write(text))
    np.testing.assert_array_equal(read_grid(write(text), **options), expected)


REFUSED = [
    ("", "no numbers"),
    ("NA,NA/NA,NA", "no numbers"),
    ("row,col,n", "no numbers"),
    ("5,0,3/2,7/1,1,1", "line 2 has 2 fields"),
    ("5,0,3/2,7,2/1,1", "line 3 has 2 fields"),
    ("5,0/2,7,2/1,1,1", "line 1"),
    ("5,O,3/2,7,2", "line 1, column 2, holds 'O'"),
    ("S,0,3/2,7,2/4,4,4", "line 1"),
    ("5,0,3/2,7,2/x,1,1", "line 3, column 1"),
    ("5,0/2,inf", "line 2, column 2"),
    ("5,0/2,1e30", "too large"),
    ("5,0/#DIV÷0!,1", "line 2, column 1"),
    ("V1,V2,V3,rain/5,0,3,40/2,7,2,31", "line 1 is 'rain', unlike the others"),
    ("5,0,3/2,7,2/x,y,z/1,1,1", "line 3"),
    (",1,2,3/1,5,0,3//,1,2,3/1,2,7,2", "line 1"),
    ("C1,C2,C3,/5,0,3,R1/2,7,2,R3", "line 2, column 4"),
    ("5,0,3/A,B,C/2,7,2", "line 2"),
    ('5,0,3/2,"7,2/1,1,1/4,4,4', "line 2 .*quote"),
    ("5.5;0/2,5;1", "line 1"),
    ("row,col,n/1,1,5/,2,0", "'row' on line 3 is missing"),
    ("row,col,n/1,1,5/1,2", "line 3 has 2 fields"),
    ("row,col,n/1,1,5/1,2,-1", "line 3, column n.*negative"),
    ("row,col,n/" + CELLS + "/900000000,1,3", "line 8 is 900000000.*limit of 25,000,000"),
    ("row,col,n/" + CELLS + "/1,1e300,3", "line 8 .*limit"),
    ("row,col,n/" + CELLS + "/9000,9000,3", "line 8 .*limit"),
    ("row,col,n/" + CELLS + "/9000,1,3", "line 8 is 9000.*under 1%"),
    ("x,y,n/0,0,1/30,0,1/60,0,1/90,0,1/31,1,1", "line 6 is 31"),
    ("1,1,5/1,2,0/1,3,3/2,1,2/2,2,7/2,3,2/" * 2 + "3,1,1/3,2,1/3,3,1", "coordinates"),
    ("\0\1\2\3\4\5\6", "not text"),
    ("row,col,n,trt/1,1,5,a/1,2,0,b\0", "line 3 holds a null character"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED)
def test_faulty_files_are_refused_with_the_place(write, text, message):
    with pytest.raises(ValueError, match=f"cannot read .*grid.csv: .*{message}"):
        read_grid(write(text))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value": "ears"}, "'ears', but the columns are row, col, n"),
        ({"where": {"row": 7}}, "leaves no cell: row is 1, 2"),
        ({"where": "t=1"}, "mapping"),
        ({"row": "row", "col": "row", "value": "n"}, "different"),
        ({"step": 2}, "line 5 is 2, which is not a whole number of steps"),
        ({"step": 0}, "step must"),
        ({"layout": "wide"}, "layout must"),
        ({"encoding": "klingon"}, "no text encoding"),
        ({"separator": "::"}, "one character"),
        ({"sheet": 1}, "for workbooks"),
    ],
)
def test_bad_options(write, options, message):
    with pytest.raises(ValueError, match=message):
        read_grid(write("row,col,n/" + CELLS), **options)


@pytest.mark.parametrize("encoding", ["cp1251", "cp932", "utf-16-be"])
def test_a_typed_name_finds_its_code_page(write, encoding):
    path = write("row,col,число/" + CELLS, encoding)
    np.testing.assert_array_equal(read_grid(path, value="Число"), GRID)


def test_falling_names_are_sorted_only_on_request(write):
    path = write(",A,B,C/R2,5,0,3/R1,2,7,2")
    assert read_grid(path).tolist() == GRID
    assert read_grid(path, place_by="names").tolist() == GRID[::-1]


@pytest.mark.parametrize("separator", ", ")
def test_a_label_that_starts_as_a_comment_does_is_not_lost_in_silence(write, separator):
    text = "id,row,col,n/P1,1,1,5/{},1,2,0/P3,1,3,3/P4,2,1,2/P5,2,2,7/P6,2,3,2".replace(
        ",", separator
    )
    with pytest.warns(UserWarning, match=r"look like data \(line 3\).* in quotes"):
        np.testing.assert_array_equal(read_grid(write(text.format("#P2"))), HOLED)
    assert read_grid(write(text.format('"#P2"'))).tolist() == GRID


@pytest.mark.parametrize(
    "text", ["#counts of 1907/5 0 3/2 7 2", "5 0 3/#1 1 1/2 7 2", "a,5,0,3/# b,1,1,1/c,2,7,2"]
)
def test_plain_comments_give_no_warning(write, text):
    reading = read_and_explain(write(text))
    assert reading.grid.tolist() == GRID and not reading.cautions


def test_a_reading_knows_its_coordinates(write):
    reading = read_and_explain(write("x,y,n/10,-2,5/15,-2,0/25,-2,3/10,0,2"))
    assert reading.axes() == ((-2, 2), (10, 5))
    assert [axis.tolist() for axis in reading.positions().values()] == [[-2, 0], [10, 15, 20, 25]]
    assert read_and_explain(write("5,0,3/2,7,2")).axes() == ((1, 1), (1, 1))


def test_a_huge_matrix_is_refused(write):
    with pytest.raises(ValueError, match="5,100 × 5,100, past the limit"):
        read_grid(write(("1," * 5099 + "1/") * 5100))


def test_the_account_says_what_was_decided(write):
    path = write("Trial/x;y;t;n/0;0;1;5,0/30;0;1;-/0;0;2;1")
    assert read_and_explain(path, where={"t": 1}).account == (
        f"Read {path} as semicolon-separated text, one line a cell, with rows from 'y', columns "
        "from 'x' in steps of 30, values from 'n', only where t = 1: 1 × 2 cells, 1 missing. "
        "Skipped a title (line 1); the decimal mark is a comma; '-' means missing."
    )


def test_reading_loads_no_heavy_library(write):
    code = (
        "import sys; from inma_jax.io import read_grid; read_grid(sys.argv[1]); "
        "assert not {'jax', 'pandas', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, write("5,0,3")], check=True)
