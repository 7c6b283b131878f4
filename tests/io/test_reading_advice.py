"""A user types the flags that a message suggests, and gets the right grid. `/` ends a line."""

import argparse
import re
import shlex

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from inma_jax.cli.inputs import read_file
from inma_jax.cli.parser import add_reading

nan = np.nan
GRID = [[5, 0, 3], [2, 7, 2]]
HOLED = [[5, nan, 3], [2, 7, 2]]
FIELD = [[1, 1, 2, 0], [1, 4, 1, 3], [0, 0, 2, 3]]
POINTS = "3,14/17,2/8,9/12,19/5,5/1,11/19,16/4,3"
TRANSECT = "1,2,1/2,2,0/3,3,1/4,4,0/5,8,1/6,2,0/8,1,1"
SNAILS = [[2], [2], [3], [4], [8], [2], [nan], [1]]


def fields(header, form="{f},{r},{c},{n}", levels=("F1", "F2")):
    cells = [(f, k, *cell) for k, f in enumerate(levels) for cell in np.ndenumerate(FIELD)]
    texts = [form.format(f=f, r=s + 1, c=t + 1, n=n + k * t) for f, k, (s, t), n in cells]
    return "/".join([header, *texts])


def run(path, words):
    """The grid or None, and all that the command would say of it."""
    parser = argparse.ArgumentParser()
    parser.add_argument("file")
    add_reading(parser, real_values=True)
    try:
        return read_file(parser.parse_args([str(path), *words]))
    except ValueError as error:
        return None, str(error)


def suggestions(message):
    return [shlex.split(text) for text in re.findall(r"\((--(?:'[^']*'|\"'\"|[^)])+)\)", message)]


def follow(path, steps):
    """Each step names the flags to take from the last message, with the values it gives them.

    A value after a colon is the user's own, which is right only if the message suggests none.
    """
    words = []
    for step in steps:
        message = run(path, words)[1]
        for wanted in step.split(" & "):
            start, _, own = wanted.partition(": ")
            found = [s for s in suggestions(message) if " ".join(s).startswith(start)]
            assert found, message
            assert not own or found[0] == [start], message
            words += found[0] + shlex.split(own)
    grid, message = run(path, words)
    assert grid is not None, message
    return grid


ADVICE = [
    ("0,1,2/5,0,3/2,7,2", ["--header"], GRID),
    ("0,1,2/5,0,3", ["--no-header"], [[0, 1, 2], [5, 0, 3]]),
    ("0,5,0,3/1,2,7,2", ["--row-names"], GRID),
    ("0,5,0,3/1,2,7,2", ["--no-row-names"], [[0, 5, 0, 3], [1, 2, 7, 2]]),
    ("5,0/,/2,7", ["--empty-rows skip"], [[5, 0], [2, 7]]),
    ("5//2", ["--empty-rows missing"], [[5], [nan], [2]]),
    ("5,0,3/2,7,2/7,7,5", ["--totals"], GRID),
    ("5,0,3/2,7,2/7,7,5", ["--no-totals"], [*GRID, [7, 7, 5]]),
    ("1.234;0/2;7", ["--decimal ,"], [[1234, 0], [2, 7]]),
    ("5,0/3,0", ["--separator ;"], [[5], [3]]),
    ("5,0/3,0", ["--separator ,"], [[5, 0], [3, 0]]),
    ("5,-999,3/2,7,2", ["--missing"], HOLED),
    ("5,it's $lost,3/2,7,2", ["--missing"], HOLED),
    ("row,col,d/1,1,Y/1,2,lost/1,3,N", ["--missing"], [[1, nan, 0]]),
    ("Y,N,Y,N/N,lost,Y,Y", ["--missing"], [[1, 0, 1, 0], [0, nan, 1, 1]]),
    ("5,0/2,7.5", ["--no-counts"], [[5, 0], [2, 7.5]]),
    ("2019/5,0,3/2,7,2", ["--skip: 1"], GRID),
    ("ncols 3/nrows 3/cellsize 1/5 0 3/2 7 2", ["--skip"], GRID),
    (",V1,V3,V2/a,5,3,0/b,2,2,7", ["--place-by names"], GRID),
    ("V1,V1,V2/5,0,3/2,7,2", ["--place-by order"], GRID),
    ("x,y,n/0,0,5/2,0,0/5,0,3", ["--step: 1"], [[5, nan, 0, nan, nan, 3]]),
    ("row,col,n,n/1,1,5,6", ["--value: 4"], [[6]]),
    ("1,1,5/1,2,0/1,3,3/2,1,2/2,2,7/2,3,2", ["--row & --col"], GRID),
    ("1,1,5/1,2,0/2,1,2/2,2,7", ["--layout"], [[1, 1, 5], [1, 2, 0], [2, 1, 2], [2, 2, 7]]),
    (fields("field,row,quadrat,leaf"), ["--where"], FIELD),
    (fields("field,row,bed,leaf"), ["--row & --col", "--where"], FIELD),
    (fields("field,bed,row,leaf", "{f},{c},{r},{n}"), ["--row & --col", "--where"], FIELD),
    (fields("site,col,bed,leaf", "{f},{c},{r},{n}"), ["--row & --col", "--where"], FIELD),
    (fields("year,down,along,n", levels=(2019, 2020)), ["--row & --col", "--where"], FIELD),
    (fields("a,b,d,n", levels=(1, 2, 3)), ["--row: b & --col: d", "--value: n", "--where"], FIELD),
    (fields("the day,row,col,n", levels=("3 May 2024", "4 May 2024")), ["--where"], FIELD),
    (fields("farm,row,col,n", levels=("O'Neill (old)", "$HOME")), ["--where"], FIELD),
    (fields("plate,well,n", "{f},R{r}C{c},{n}", (1, 2)), ["--where"], FIELD),
    (fields("t,row,col,rain,count", "{f},{r},{c},{n}7,{n}", (1, 2)), ["--where"], FIELD),
    (
        fields("sp,year,row,col,n", levels=("a,2019", "a,2020", "b,2019", "b,2020")),
        ["--where", "--where"],
        FIELD,
    ),
    ("row,col,ears,yield/1,1,5,6.5/1,2,0,7", ["--value"], [[5, 0]]),
    ("row,col,ears,stalks/1,1,5,6/1,2,0,7", ["--value: ears"], [[5, 0]]),
    ("row,col,ill,water/1,1,Y,6.5/1,2,N,7", ["--value"], [[1, 0]]),
    ("quadrat,snails,slugs/" + TRANSECT, ["--value: snails"], SNAILS),
    ("distance,sp1,sp2/" + TRANSECT, ["--value: sp1"], SNAILS),
    ("quadrat,count_2019,count_2020/" + TRANSECT, ["--value: count_2019"], SNAILS),
    (
        "metre,snails,slugs/1,2,0/2,1,0/3,4,0/4,1,0/5,0,0",
        ["--value: snails"],
        [[2], [1], [4], [1], [0]],
    ),
    (
        fields("trt,down,along,n", "{f}{r},{r},{c},{n}", "A").replace("A2", "B1"),
        ["--row & --col"],
        FIELD,
    ),
    ("t,count,temp/" + TRANSECT, ["--value"], SNAILS),
    ("snails,slugs/2,1/2,0/3,1/1,1", ["--value: slugs"], [[1], [0], [1], [1]]),
    ("snails,slugs/2,1/2,0/3,1", ["--layout"], [[2, 1], [2, 0], [3, 1]]),
    ("quadrat,species,count/1,a,2/1,b,3/2,a,1/2,b,0/3,a,4/3,b,1", ["--where"], [[2], [1], [4]]),
    ("site,year,n/hill,2001,3/hill,2002,4/vale,2001,1/vale,2002,0", ["--where"], [[3], [4]]),
    ("x,y/1,14/2,2/3,9/4,19", ["--value"], [[14], [2], [9], [19]]),
    ("x,y/" + POINTS, ["--bin"], [[3, 1], [2, 2]]),
    ("across,up/" + POINTS, ["--bin: 10"], [[3, 1], [2, 2]]),
    ("x,y,dbh/" + POINTS.replace("/", ",12/") + ",9", ["--bin"], [[3, 1], [2, 2]]),
    ("x,y,dbh,h/" + POINTS.replace("/", ",12,3/") + ",9,1", ["--bin"], [[3, 1], [2, 2]]),
    ("x,y,sp/.13,.52,oak/.71,.08,oak/.44,.93,ash/.29,.37,oak", ["--bin"], [[1, 1], [2, 0]]),
    ("x,y,sp/.1,.5,oak/.7,.1,oak/.4,.9,ash", ["--bin", "--where: sp=oak"], [[0, 1], [1, 0]]),
    ("x,y,count/.13,.52,1/.71,.08,2/.44,.93,1/.29,.37,4", ["--bin"], [[4, 2], [2, 0]]),
    ('"x" "y"/"1" .1 .5/"2" .7 .1/"3" .4 .9', ["--bin"], [[0, 1], [2, 0]]),
    (".1 .5/.7 .1/.4 .9/.3 .3", ["--bin: 0.5"], [[1, 1], [2, 0]]),
    ("row,col/1,1/1,1/2,3/1,2", ["--bin"], [[2, 1, 0], [0, 0, 1]]),
    ("row,col,n/1,1,5/1,2,0/1,1,2", ["--bin: 1"], [[7, 0]]),
    ("row,col,eggs/1,1,5/1,2,0/1,1,2", ["--bin: 1 & --value"], [[7, 0]]),
    (
        "row,col,spp,count/1,1,a,2/1,1,b,1/1,2,b,4/2,1,b,3/2,2,a,5/2,2,b,1",
        ["--where", "--absent"],
        [[2, 0], [0, 5]],
    ),
    ("row,col,n/1,1,1/2,2,5", ["--absent"], [[1, 0], [0, 5]]),
]


@pytest.mark.parametrize(("text", "steps", "expected"), ADVICE)
def test_the_suggested_flags_lead_to_the_grid(write, text, steps, expected):
    assert_array_equal(follow(write(text), steps), expected)


def test_the_suggested_sheet_is_read(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "May counts"
    book.active.append([5, 0, 3])
    book.create_sheet("June").append([1, 1, 4])
    book.save(tmp_path / "grid.xlsx")
    assert follow(tmp_path / "grid.xlsx", ["--sheet"]).tolist() == [[5, 0, 3]]


def test_a_named_encoding_settles_it(write):
    path = write("5,0,3/2,7,2", "utf-16-le")
    assert "(--encoding)" in run(path, ["--encoding", "ascii"])[1]
    assert run(path, ["--encoding", "utf-16-le"])[0].tolist() == GRID


@pytest.mark.parametrize("sides", ["10,20", "10x20"])
def test_bin_takes_a_pair(write, sides):
    assert run(write("x,y/" + POINTS), ["--bin", sides])[0].tolist() == [[4], [4]]
