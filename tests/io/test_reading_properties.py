"""Random grids, written in every form and read back.

`SEEDS` cases of each form. A grid can by chance look like names, totals or coordinates. Then
the reader may ask, which must be rare, but it may never give another grid.
"""

import io
import random

import numpy as np
import pandas as pd
import pytest

from inma_jax.io import read_grid

SEEDS = 40
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1250"]


def random_grid(rng, smallest=2):
    numbers = np.random.default_rng(rng.getrandbits(32))
    shape = rng.randint(smallest, rng.choice([6, 12, 12, 80])), rng.randint(smallest, 12)
    grid = numbers.poisson(rng.choice([0.5, 4, 40, 2000]), shape).astype(float)
    if rng.random() < 0.5:
        holes = numbers.random(shape) < 0.15
        # With a whole row or column unseen, some forms could not show the grid's extent.
        holes[rng.randrange(shape[0])] = holes[:, rng.randrange(shape[1])] = False
        grid[holes] = np.nan
    return grid


def as_text(rng, header, rows):
    """Bytes of a table whose numbers are floats, in a random dialect."""
    separator = rng.choice([",", ", ", ";", "\t", "|", " ", "   "])
    spaced = not separator.strip(" ")
    form = rng.choice(["{:.0f}", "{:.1f}", "{:.6e}", "{:.2f}"])
    mark = "." if "," in separator else rng.choice(".,")
    absent = rng.choice(["NA", "NaN", "n/a", "#N/A", ".", "-", "null"] + [""] * 4 * (not spaced))
    quote = rng.choice(['"{}"', "{}"])

    def spell(cell):
        if isinstance(cell, str):
            return quote.format(cell) if cell else '""' * spaced
        return absent if np.isnan(cell) else form.format(cell).replace(".", mark)

    lines = [separator.join(map(spell, row)) for row in [header] * bool(header) + rows]
    if rng.random() < 0.3:
        lines.insert(rng.randrange(len(lines) + 1), "")
    lines[:0] = rng.choice([[], [], ["Zählung: 2 Felder, Juni 1907", ""], ["# Zählung"]])
    ending = rng.choice(["\n", "\r\n", "\r"])
    return (ending.join(lines) + ending * rng.randrange(3)).encode(rng.choice(ENCODINGS))


def bare_matrix(rng):
    grid = random_grid(rng)
    return grid, as_text(rng, None, grid.tolist())


def named_matrix(rng):
    grid = random_grid(rng)
    top, side = rng.choice([("V", ""), ("X", ""), ("C", "R"), ("", ""), ("", "R")])
    first = rng.randrange(2)
    header = [f"{top}{first + n}" for n in range(grid.shape[1])]
    rows = [[f"{side}{first + n}", *row] for n, row in enumerate(grid.tolist())]
    corner = rng.choice([[], [""], ["row"], None] if top else [[""], ["row"]])
    if corner is None:
        return grid, as_text(rng, header, grid.tolist())
    return grid, as_text(rng, corner + header, rows)


def cell_records(rng, grid):
    starts = rng.choices([0, 1, -7, 2019, 5_400_000], k=2)
    steps = rng.choices([1, 2, 30, 0.1, 2.5], k=2)
    keep_missing = rng.random() < 0.5
    records = [
        [starts[0] + steps[0] * s, starts[1] + steps[1] * t, value]
        for (s, t), value in np.ndenumerate(grid)
        if keep_missing or not np.isnan(value)
    ]
    rng.shuffle(records)
    return records


def one_line_a_cell(rng):
    grid = random_grid(rng, smallest=1)
    names = [*rng.choice([("row", "col"), ("ROW", "Column"), ("y", "x"), ("i", "j")])]
    names += [rng.choice(["count", "Value", "yield", "n"]), "site"]
    rows = [[f"{s:.12g}", f"{t:.12g}", value, "Süd"] for s, t, value in cell_records(rng, grid)]
    order = rng.sample(range(4), 4)
    return grid, as_text(rng, [names[n] for n in order], [[r[n] for n in order] for r in rows])


def numpy_text(rng):
    grid, buffer = random_grid(rng, smallest=1), io.BytesIO()
    options = {"delimiter": rng.choice(" ,\t"), "header": rng.choice(["", "a b"])}
    np.savetxt(buffer, grid, fmt=rng.choice(["%.18e", "%g", "%.3f", "%6.0f"]), **options)
    return grid, buffer.getvalue()


def pandas_frame(rng):
    """A grid, a frame that holds it, and whether the frame's index is needed."""
    grid = random_grid(rng)
    cells = pd.DataFrame(cell_records(rng, grid), columns=["row", "col", "count"])
    pivot = cells.pivot(index="row", columns="col", values="count")
    frame, index = rng.choice([(pd.DataFrame(grid), True), (pivot, True), (cells, False)])
    return grid, frame.convert_dtypes() if rng.random() < 0.5 else frame, index


def pandas_text(rng):
    grid, frame, index = pandas_frame(rng)
    return grid, frame.to_csv(index=index or rng.random() < 0.5, sep=rng.choice(",;\t")).encode()


def pandas_workbook(rng):
    (grid, frame, index), buffer = pandas_frame(rng), io.BytesIO()
    frame.to_excel(buffer, index=index, startrow=rng.randrange(3), startcol=rng.randrange(3))
    return grid, buffer.getvalue()


def pandas_without_some_names(rng):
    grid, header = random_grid(rng, smallest=3), rng.random() < 0.5
    frame = pd.DataFrame(grid).convert_dtypes()
    return grid, frame.to_csv(header=header, index=not header).encode()


def cells_without_header(rng):
    grid = random_grid(rng, smallest=3)
    return grid, pd.DataFrame(cell_records(rng, grid)).to_csv(header=False, index=False).encode()


@pytest.mark.parametrize(
    ("form", "may_ask"),
    [
        (bare_matrix, 0.15),
        (numpy_text, 0.15),
        (named_matrix, 0.05),
        (one_line_a_cell, 0),
        (pandas_text, 0.05),
        (pandas_workbook, 0.05),
        (pandas_without_some_names, 0.5),
        (cells_without_header, 1),
    ],
)
def test_a_grid_comes_back_or_the_reader_asks(tmp_path, form, may_ask):
    path, questions = tmp_path / "grid", []
    for seed in range(SEEDS):
        grid, data = form(random.Random(seed))
        path.write_bytes(data)
        try:
            found = read_grid(path)
        except ValueError as error:
            assert "(--" in str(error)
            questions.append(f"seed {seed}: {error}")
            continue
        expected = grid if np.isnan(grid).any() else grid.astype(np.int64)
        np.testing.assert_array_equal(found, expected, f"seed {seed}", strict=True)
    assert len(questions) <= may_ask * SEEDS, questions


@pytest.mark.parametrize("form", [bare_matrix, named_matrix, one_line_a_cell, pandas_text])
def test_a_damaged_file_raises_nothing_but_a_value_error(tmp_path, form):
    path, refused = tmp_path / "grid", 0
    for seed in range(SEEDS):
        rng = random.Random(seed)
        data = bytearray(form(rng)[1])
        for _ in range(rng.randint(1, 4)):
            start = rng.randrange(min(len(data) + 1, rng.choice([20, 2000])))
            data[start : start + rng.choice([0, 1, 5, 500])] = rng.choices(b'",;\n\t #x-9.e', k=2)
        path.write_bytes(data)
        try:
            assert read_grid(path).ndim == 2
        except ValueError as error:
            assert str(error).startswith("cannot read")
            refused += 1
    assert refused
