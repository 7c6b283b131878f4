"""Formulas over tables: the columns that they give, and the mistakes that they name."""

import numpy as np
import pandas as pd
import pytest
from dense_references import poisson_regression

import inma_jax as inma
from inma_jax.io.formulas import read_regressors

SHAPE = (6, 9)
RNG = np.random.default_rng(3)
ROW, COL = np.indices(SHAPE).reshape(2, -1) + 1
PLOTS = pd.DataFrame(
    {
        "row": ROW,
        "col": COL,
        "y": RNG.poisson(4.0, ROW.size),
        "spray": np.where(COL % 2, "Y", "N"),
        "block": (ROW + 1) // 2,
        "water": RNG.uniform(1, 9, ROW.size).round(2),
    }
)
WATER, SPRAY, BLOCK = PLOTS.water.to_numpy(), COL % 2, PLOTS.block.to_numpy()
TRAP = "open('trap', 'w')"


@pytest.fixture(params=["frame", "file"])
def source(request, tmp_path, monkeypatch):
    """Gives a table with its lines shuffled, as it is or as a file."""
    monkeypatch.chdir(tmp_path)

    def source(frame):
        frame = frame.sample(frac=1, random_state=0)
        if request.param == "frame":
            return frame
        frame.to_csv("plots.csv", index=False)
        return "plots.csv"

    return source


def columns(formula, source, exposure=None, **how):
    grids = read_regressors(formula, source, exposure, **how).covariates
    return {name: grid.ravel() for name, grid in grids.items()}


def assert_columns(found, expected):
    assert list(found) == list(expected)
    np.testing.assert_allclose(list(found.values()), np.array(list(expected.values()), float))


def changed(line, **values):
    return PLOTS.assign(**{n: PLOTS[n].mask(PLOTS.index == line, v) for n, v in values.items()})


BLOCKS = {"C(block)[T.2]": BLOCK == 2, "C(block)[T.3]": BLOCK == 3}
TERMS = {
    "spray * water": {"spray[T.Y]": SPRAY, "water": WATER, "spray[T.Y]:water": SPRAY * WATER},
    "C(block)": BLOCKS,
    "factor(block)": BLOCKS,
    "block + col": {"block": BLOCK, "col": COL},
    "C(block, contr.treatment(2))": {
        "C(block, contr.treatment(2))[T.1]": BLOCK == 1,
        "C(block, contr.treatment(2))[T.3]": BLOCK == 3,
    },
    "log(water) + sqrt(water)": {"log(water)": np.log(WATER), "sqrt(water)": WATER**0.5},
    "I(water^2) + I(.5 * water**3)": {
        "I(water ** 2)": WATER**2,
        "I(0.5 * water ** 3)": WATER**3 / 2,
    },
    "log(water, 2) + Q('block')": {"log(water, 2)": np.log2(WATER), "block": BLOCK},
    "WATER": {"water": WATER},
    "I(spray == 'N')": {"I(spray == 'N')": 1 - SPRAY},
    "water.clip(2, 5)": {"water.clip(2, 5)": WATER.clip(2, 5)},
    "scale(water)": {"scale(water)": (WATER - WATER.mean()) / WATER.std(ddof=1)},
    ".": {"spray[T.Y]": SPRAY, "block": BLOCK, "water": WATER},
    ". - block": {"spray[T.Y]": SPRAY, "water": WATER},
}


@pytest.mark.parametrize("terms", TERMS)
def test_terms(source, terms):
    assert_columns(columns(f"y ~ {terms}", source(PLOTS)), TERMS[terms])


def test_a_dot_leaves_out_the_exposure_and_the_selection(source):
    both = pd.concat([PLOTS.assign(t=1), PLOTS.assign(t=2)], ignore_index=True)
    found = columns("y ~ .", source(both), "water", where={"t": 2})
    assert_columns(found, {"spray[T.Y]": SPRAY, "block": BLOCK})


def test_poly_is_orthonormal_and_spans_the_powers(source):
    found = np.array(list(columns("y ~ poly(water, degree=2)", source(PLOTS)).values()))
    basis = np.linalg.qr(np.vander(WATER, 3, increasing=True))[0][:, 1:]
    np.testing.assert_allclose(abs(found @ basis), np.eye(2), atol=1e-9)


@pytest.mark.parametrize("name", ["soil.water", "scale", "C", "log", "lambda", "Intercept", "höhe"])
def test_names_that_python_or_formulaic_use(source, name):
    found = columns(f"y ~ {name} + log({name})", source(PLOTS.rename(columns={"water": name})))
    assert_columns(found, {name: WATER, f"log({name})": np.log(WATER)})


@pytest.mark.parametrize(
    "name", [TRAP, f"a' + {TRAP} + '", f'a") + {TRAP} + ("', "{" + TRAP + "}", "a ~ b^2", "%\\1"]
)
def test_a_name_is_never_evaluated(source, tmp_path, name):
    table = source(PLOTS.rename(columns={"block": name}))
    for term, expected in {
        "{}": {name: BLOCK},
        "log({0}) + I({0} * {0})": {
            f"log({name})": np.log(BLOCK),
            f"I({name} * {name})": BLOCK**2,
        },
        "center({})": {f"center({name})": BLOCK - 2},
        "C({})": {f"C({name})[T.2]": BLOCK == 2, f"C({name})[T.3]": BLOCK == 3},
        ". - spray - water": {name: BLOCK},
    }.items():
        assert_columns(columns("y ~ " + term.format(f"`{name}`"), table), expected)
    assert not (tmp_path / "trap").exists()


def test_a_level_is_never_evaluated(source, tmp_path):
    level = "{" + TRAP + "}`"
    table = source(PLOTS.assign(spray=np.where(SPRAY, level, "N")))
    assert_columns(columns("y ~ spray", table), {f"spray[T.{level}]": SPRAY})
    assert_columns(columns("y ~ C(spray)", table), {f"C(spray)[T.{level}]": SPRAY})
    assert not (tmp_path / "trap").exists()


def test_the_counts_may_have_an_odd_name(source):
    reading = read_regressors(
        "`eggs (n)` ~ 1", source(PLOTS.rename(columns={"y": "eggs (n)"})), None
    )
    np.testing.assert_array_equal(reading.reading.grid.ravel(), PLOTS.y)


@pytest.mark.parametrize(("first", "second"), [("high", "none"), ("+", "-"), ("MN", "ND")])
def test_a_level_that_would_mean_missing_among_numbers(source, first, second):
    table = source(PLOTS.assign(spray=np.where(SPRAY, second, first)))
    assert_columns(columns("y ~ spray", table), {f"spray[T.{second}]": SPRAY})


def test_a_factor_of_numbers_and_a_word(source):
    table = source(PLOTS.assign(dose=np.array(["10", "20", "control"])[BLOCK - 1]))
    expected = {"C(dose)[T.20]": BLOCK == 2, "C(dose)[T.control]": BLOCK == 3}
    assert_columns(columns("y ~ C(dose)", table), expected)
    with pytest.raises(ValueError, match="column dose, holds 'control'"):
        columns("y ~ dose", table)


def test_a_frame_keeps_its_order_of_levels():
    frame = PLOTS.assign(spray=pd.Categorical(PLOTS.spray, ["unused", "Y", "N"]))
    assert_columns(columns("y ~ spray", frame[::-1]), {"spray[T.N]": 1 - SPRAY})


def test_decimal_commas(tmp_path):
    PLOTS.to_csv(tmp_path / "plots.csv", sep=";", decimal=",", index=False)
    found = read_regressors("y ~ water", tmp_path / "plots.csv", "water")
    np.testing.assert_array_equal(found.covariates["water"].ravel(), WATER)
    np.testing.assert_array_equal(found.exposure.ravel(), WATER)


@pytest.mark.parametrize(
    ("terms", "values"),
    [
        ("water", {"water": np.nan}),
        ("poly(water, 2)", {"water": np.nan}),
        ("log(water)", {"water": 0.0}),
        ("spray", {"spray": None}),
        ("spray", {"spray": "border"}),
        ("C(block)", {"block": 0}),
    ],
)
def test_a_hidden_cell_may_lack_a_covariate(source, terms, values):
    found = columns(f"y ~ {terms}", source(changed(11, y=np.nan, **values)))
    whole = columns(f"y ~ {terms}", PLOTS)
    assert list(found) == list(whole)
    for column in found.values():
        assert np.flatnonzero(~np.isfinite(column)).tolist() == [11] and np.isnan(column[11])
    # The other cells keep their values, apart from poly's choice of a basis.
    kept, expected = (np.delete(list(x.values()), 11, axis=1).T for x in (found, whole))
    if "poly" in terms:
        basis = np.c_[np.ones(len(kept)), kept]
        kept = basis @ np.linalg.lstsq(basis, expected)[0]
    np.testing.assert_allclose(kept, expected, atol=1e-9)


BAD = [
    ("site", PLOTS.assign(site="A"), "'site' is constant"),
    ("spray", PLOTS.assign(y=PLOTS.y * SPRAY), "'N' of the column 'spray' has only zeros"),
    ("C(block)", PLOTS.assign(y=PLOTS.y * (BLOCK > 1)), "level 1 of the column 'block' has only"),
    ("water", changed(11, water=np.nan), r"(row|line) \d+, column water, is missing"),
    ("spray", changed(11, spray=None), r"\d+, column spray, is missing"),
    ("log(water)", changed(11, water=0), r"\d+, column log\(water\), is not a finite"),
    ("water", PLOTS.assign(water=[*WATER[1:], "l.5"]), "column water, holds 'l.5'"),
    ("C(block) * C(col)*water", PLOTS, "too many parameters for 54 observed cells"),
    ("C(water):C(again)", PLOTS.assign(y=1, again=-WATER), r"'C\(water\):C\(again\)' has .* limit"),
    ("wter", PLOTS, "no column 'wter'; they are .*water"),
    ("log(wter)", PLOTS, "no column 'wter'"),
    ("`no such`", PLOTS, "no column 'no such'"),
    ("log(spray)", PLOTS, r"cannot evaluate .*log\(spray\)"),
    ("`log(water)` + log(water)", PLOTS.assign(**{"log(water)": COL}), "two terms"),
    ("s(water)", PLOTS, "cannot evaluate .*'s' is not defined"),
    ("water + log(y)", PLOTS, "'y' holds the counts"),
    ("water + (spray", PLOTS, "cannot read the formula"),
    ("spray + offset(log(water))", PLOTS, "as the exposure"),
]


@pytest.mark.parametrize(("terms", "frame", "message"), BAD, ids=[case[0] for case in BAD])
def test_bad_tables(source, terms, frame, message):
    with pytest.raises(ValueError, match=message):
        inma.fit_table(f"y ~ {terms}", source(frame), order=(0, 0))


def test_bad_arguments(source):
    with pytest.raises(ValueError, match=r"\d+, column water, must be above 0"):
        inma.fit_table("y ~ spray", source(changed(11, water=0)), exposure="water")
    table = source(PLOTS)
    for formula, options, message in [
        ("y ~ 1", {"exposure": "spray"}, "'spray' must be a column of numbers"),
        ("y ~ 1", {"exposure": "area"}, "no column 'area'"),
        ("y ~ 1", {"exposure": np.ones((9, 6))}, r"exposure must have the grid's shape, \(6, 9\)"),
        ("y ~ water", {"covariates": {"water": np.ones(SHAPE)}}, "'water' is both"),
        ("y ~ water", {"value": "block"}, "counts 'y', but value is 'block'"),
        ("log(y) ~ water", {}, "must name the column of counts"),
        ("water", {}, "must name the column of counts"),
    ]:
        with pytest.raises(ValueError, match=message):
            inma.fit_table(formula, table, **options)
    with pytest.raises(ValueError, match="an array is the grid itself"):
        inma.fit_table("y ~ water", np.ones(SHAPE))


def test_a_fit_is_a_glm_and_stores_no_formula(source, tmp_path):
    table = source(changed(11, y=np.nan))
    result = inma.fit_table("y ~ spray + log(block)", table, exposure="water", order=(0, 0))
    counts = changed(11, y=np.nan).y.to_numpy()
    expected = poisson_regression(counts, [SPRAY, np.log(BLOCK)], WATER)[0]
    assert list(result.effects) == ["intercept", "spray[T.Y]", "log(block)"]
    np.testing.assert_allclose(list(result.effects.values()), expected, atol=1e-5)
    inma.save_model(result.model, tmp_path / "model.json")
    text = (tmp_path / "model.json").read_text()
    assert "keep" in text and not any(part in text for part in ("~", "formula", "log("))
