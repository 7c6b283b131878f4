"""Which entries of a column are one level, which are missing, and which put the reader in doubt."""

import numpy as np
import pandas as pd
import pytest

from inma_jax.io import read_grid
from inma_jax.io.formulas import read_regressors

from .trial_tables import TRIAL, regression, saved


def with_levels(a, b, c, odd=None):
    """The trial, with the factor first on each line, and with `odd` on one plot of `a`."""
    trt = [a, b, c] * 8
    trt[3] = a if odd is None else odd
    return TRIAL.assign(trt=trt)[["trt", "row", "col", "y"]]


@pytest.mark.parametrize(
    "codes",
    [("1.1", "1.2", "1.10"), ("1", "2", "01"), ("10", "20", "1e1"), (2**53, 2**54, 2**53 + 1)],
)
def test_codes_that_are_equal_as_numbers_stay_apart(tmp_path, codes):
    path, (_, b, c) = saved(with_levels(*codes), tmp_path), codes
    expected = {"intercept": 1.1787, f"C(trt)[T.{b}]": 0.5921, f"C(trt)[T.{c}]": 1.1114}
    assert regression("y ~ C(trt)", path) == expected
    assert read_grid(path, where={"trt": str(c)}, absent=0).sum() == 79


ERRORS = ["#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#N/A", "#SPILL!", "#####"]
ERRORS += ["#BEZUG!", "#¡REF!", "#ЗНАЧ!", "#GETTING_DATA", "#Error", "#Num!", "Err:502", "NaT"]


@pytest.mark.parametrize("error", ERRORS)
def test_an_error_cell_is_a_missing_covariate(tmp_path, error):
    table = with_levels("a", "b", error)
    with pytest.raises(ValueError, match=r"line 4, column trt, is missing.*as on 7 more"):
        read_regressors("y ~ trt", saved(table, tmp_path), None)
    table["y"] = table.y.mask(table.trt == error)
    assert regression("y ~ trt", saved(table, tmp_path)) == {
        "intercept": 1.1787,
        "trt[T.b]": 0.5921,
    }


def test_an_error_cell_in_a_workbook_a_frame_and_a_column_of_numbers(tmp_path):
    with_levels("a", "b", "c", "#REF!").to_excel(tmp_path / "trial.xlsx", index=False)
    dates = with_levels(*pd.date_range("2024-05-01", periods=3), pd.NaT)
    for source in (tmp_path / "trial.xlsx", dates, with_levels(1.5, 2, 3, "#DIV/0!")):
        with pytest.raises(ValueError, match="column trt, is missing"):
            read_regressors("y ~ trt", source, None)


def test_the_baseline_is_first_by_code_point_and_is_named():
    table = with_levels("control", "spray", "Wash")
    for terms, baselines in {
        "trt": {"trt": "Wash"},
        "C(trt, Treatment('control'))": {"C(trt, Treatment('control'))": "control"},
        "C(trt, Sum)": {},
        "0 + trt": {},
    }.items():
        assert read_regressors(f"y ~ {terms}", table, None).covariates.baselines == baselines


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ("control", "Control"),
        ("контроль", "Контроль"),
        ("control", "c\u043entrol"),
        ("control", "contorl"),
        ("control", "controll"),
        ("control", "control."),
        ("no till", "no  till"),
        ("no till", "no\u00a0till"),
        ("no till", "no_till"),
        ("no-till", "no\u2013till"),
        ("notill", "no\u00adtill"),
        ("control", "<b>control</b>"),
        ("control", "**control**"),
        ("control", "\x1b[31mcontrol\x1b[0m"),
        ("café", "cafe"),
        ("T1", "T01"),
    ],
)
def test_levels_that_look_alike_are_both_named(tmp_path, usual, odd):
    data = read_regressors("y ~ trt", saved(with_levels(usual, "y", "z", odd), tmp_path), None)
    (caution,) = data.reading.cautions
    assert repr(usual) in caution and repr(odd) in caution and repr(odd) in data.reading.account
    assert len(data.covariates) == 3


@pytest.mark.parametrize(
    "levels",
    [
        ("N+", "N-", "N", "#1"),
        ("d1.5", "d15", "d1-5", "d105"),
        ("north", "east", "south", "west"),
        ("siteA", "siteB", "line1", "siteC"),
        ("None", "low", "high"),
    ],
)
def test_levels_that_differ_on_purpose_pass(levels):
    data = read_regressors("y ~ trt", with_levels(*levels), None)
    assert len(data.covariates) == len(levels) - 1 and not data.reading.cautions


@pytest.mark.parametrize("odd", ["NULL", "None", "Na", "-"])
def test_a_level_that_may_mean_missing(odd):
    (caution,) = read_regressors("y ~ trt", with_levels(*"abc", odd), None).reading.cautions
    assert f"missing={odd!r}" in caution


def test_sodium_is_a_treatment(tmp_path):
    path = saved(with_levels("K", "Na", "P"), tmp_path)
    expected = {"intercept": 1.1787, "trt[T.Na]": 0.5921, "trt[T.P]": 1.1114}
    assert regression("y ~ trt", path) == expected
    assert not read_regressors("y ~ trt", path, None).reading.cautions
    with pytest.raises(ValueError, match="column trt, is missing"):
        read_regressors("y ~ trt", path, None, missing="Na")


def test_codes_that_a_frame_holds_as_text_are_no_slope_in_silence():
    codes = with_levels("1", "2", "3")
    (caution,) = read_regressors("y ~ trt", codes, None).reading.cautions
    assert "taken as a slope" in caution and "C(trt)" in caution
    measured = TRIAL.assign(trt=TRIAL.w.astype(str))
    for terms, table in [("C(trt)", codes), ("trt", with_levels(1, 2, 3)), ("trt", measured)]:
        assert not read_regressors(f"y ~ {terms}", table, None).reading.cautions


def test_two_forms_of_an_accent_are_one_level(tmp_path):
    path = saved(with_levels("z", "très", "tre\u0300s"), tmp_path)
    data = read_regressors("y ~ trt", path, None)
    assert data.covariates.baselines == {"trt": "très"} and not data.reading.cautions
    np.testing.assert_array_equal(data.covariates["trt[T.z]"].ravel(), TRIAL.trt == "a")


@pytest.mark.parametrize(
    ("levels", "listed"), [("abc", "['a', 'b']"), ((1, 2, 3), "[1, 2]"), ((1, 2, 3), "['1', '2']")]
)
def test_plots_outside_the_listed_levels_are_left_out(levels, listed):
    formula, table = f"y ~ C(trt, levels={listed})", with_levels(*levels)
    assert list(regression(formula, table).values()) == [1.1787, 0.5921]
    (caution,) = read_regressors(formula, table, None).reading.cautions
    assert f"leave out {levels[2]!r}, so 8 counts" in caution


@pytest.mark.parametrize(
    ("coding", "message"),
    [
        ("levels=['a', 'b', 'd']", "lists 'd', .* leaves out 'c'"),
        ("levels=['a', 'a']", "once each"),
        ("Treatment('d')", "baseline 'd' is none of the levels"),
    ],
)
def test_levels_that_the_table_lacks(coding, message):
    with pytest.raises(ValueError, match=message):
        read_regressors(f"y ~ C(trt, {coding})", TRIAL, None)
