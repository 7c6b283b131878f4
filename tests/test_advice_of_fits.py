"""Each kind of advice from `inma fit` and `inma approximate` is followed, and helps."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import inma_jax as inma
from inma_jax.cli import main

SHAPE = (30, 40)
QUICK, CHECKED = "fit x.npy --replicates 0", "fit x.npy --replicates 199"
slow = pytest.mark.slow


@pytest.fixture
def shell(capsys, tmp_path, monkeypatch):
    """Runs a line, and gives its text and its JSON."""
    monkeypatch.chdir(tmp_path)

    def shell(line):
        main(shlex.split(line))
        text = "".join(capsys.readouterr())
        main([*shlex.split(line), "--json"])
        out, err = capsys.readouterr()
        assert out, err
        return " ".join(text.split()), json.loads(out)

    return shell


@pytest.fixture
def follow(shell):
    """The results before and after taking the first advice, which must be as expected."""

    def follow(line, x, cause, flags):
        if x is not None:
            np.save("x.npy", x)
        text, before = shell(line)
        advice = re.search(r"`(--[^`]*)`", text)
        assert advice, text
        assert (cause in text[: advice.start()], advice[1]) == (True, flags), text
        later, after = shell(f"{line} {advice[1]}")
        assert advice[0] not in later
        return before, after

    return follow


def draw(law, *parameters, shape=SHAPE):
    return getattr(np.random.default_rng(0), law)(*parameters, shape)


def field(beta, mean=1.0, shape=SHAPE):
    """Poisson innovations, thinned by NumPy."""
    rng, beta = np.random.default_rng(0), np.asarray(beta)
    births = rng.poisson(mean, np.add(shape, beta.shape) - 1)
    windows = np.lib.stride_tricks.sliding_window_view(births, beta.shape)
    return rng.binomial(windows[..., ::-1, ::-1], beta).sum(axis=(2, 3))


def zero_inflated(mean, share):
    return draw("poisson", mean) * np.random.default_rng(1).binomial(1, 1 - share, SHAPE)


def repelling():
    """Each of three individuals stays, or moves one cell to the right."""
    stay = draw("binomial", 3, 0.6, shape=(SHAPE[0], SHAPE[1] + 1))
    return stay[:, 1:] + 3 - stay[:, :-1]


def worst_gap(result):
    acf = result["acf"]
    return abs(np.subtract(acf.get("sample", acf.get("target")), acf["model"])).max()


ANTIDIAGONAL = field([[0, 0.5], [1, 0]])


@pytest.mark.parametrize("line", [f"{QUICK} --order 0,1", "approximate --inar 0.2 0.1 0.2"])
def test_more_steps(follow, line):
    x = field([[1, 0.7]])
    before, after = follow(f"{line} --max-steps 1", x, "had not converged", "--max-steps 10")
    assert (before["status"], after["status"]) == ("STEP_LIMIT", "CONVERGED")


@slow
def test_a_lower_order_where_a_lag_has_no_pairs(follow):
    x = field([[1, 0.5]]).astype(float)
    x[1::2] = np.nan
    before, after = follow(QUICK, x, "No two observed cells lie at lag", "--order 0,1")
    assert (before["status"], after["status"]) == ("BAD_DATA", "CONVERGED")


@slow
def test_a_law_where_the_pairwise_method_would_misread(follow):
    # A narrow law makes pairs of like counts, which under Poisson only dependence can explain.
    x, line = draw("binomial", 7, 0.7), f"{QUICK} --order 0,1 --method pairwise"
    _, after = follow(line, x, "would read that as dependence", "--innovations binomial")
    assert "do not suit" not in after["message"]


@slow
def test_the_other_corner_for_a_negative_correlation(follow):
    stay = draw("binomial", 1, 0.5, shape=np.add(SHAPE, 1))
    x = ANTIDIAGONAL + stay[1:, 1:] + 1 - stay[:-1, :-1]
    before, after = follow(f"{QUICK} --origin 0,0", x, "At lag (1, 1)", "--origin 1,0")
    assert worst_gap(after) < worst_gap(before) - 0.05


@slow
def test_independence_where_spread_is_too_weak(follow):
    line = f"{QUICK} --order 0,1 --thinning spread --innovations negative-binomial"
    x = field([[1, 0.7]]) + draw("negative_binomial", 1, 0.6)
    before, after = follow(line, x, "Under Spread", "--thinning independence")
    assert after["residual"] < 0.01 < 0.1 < before["residual"]


@slow
def test_spread_for_a_negative_correlation(follow):
    flags = "--thinning spread --innovations binomial"
    before, after = follow(f"{QUICK} --order 0,1", repelling(), "no negative correlation", flags)
    assert worst_gap(after) < worst_gap(before) / 3


def test_a_higher_order_for_a_strong_correlation(follow):
    x = field([[1, 0.9, 0.8]])
    before, after = follow(f"{QUICK} --order 0,1", x, "No model of this order", "--order 0,2")
    assert after["residual"] < before["residual"] / 3


@slow
def test_a_higher_order_for_a_strong_target(follow):
    line = "approximate --inar 0.3 0.3 0.3"
    before, after = follow(line, None, "No model of this order", "--order 2,2")
    assert after["residual"] < before["residual"]


SLOPE = draw("poisson", np.geomspace(1, 5, SHAPE[1]))
HILL = draw("poisson", 4 * np.exp(-(np.linspace(-1, 1, SHAPE[1]) ** 2)))


@slow
def test_no_order_is_advised_for_the_correlation_of_a_trend(shell):
    np.save("x.npy", SLOPE)
    text, _ = shell(f"{CHECKED} --order 0,1")
    assert "There is a trend" in text
    assert "Correlation is left over" in text
    assert "`--order" not in text
    assert "give --auto in place of --order." in text


@slow
@pytest.mark.parametrize(
    ("x", "method", "cause", "flags"),
    [
        (SLOPE, "whittle", "rise from the first column", "--trend 1"),
        (SLOPE, "pairwise", "rise from the first column", "--trend 1 --method whittle"),
        (HILL, "whittle", "peak in the middle", "--trend 2"),
    ],
    ids=["slope", "pairwise", "hill"],
)
def test_a_trend_of_the_degree_that_is_needed(follow, x, method, cause, flags):
    before, after = follow(f"{CHECKED} --order 0,0 --method {method}", x, cause, flags)
    assert before["checks"]["p_values"]["trend"] <= 0.01 < min(after["checks"]["p_values"].values())


def patchy(scale, height=0.5, power=1):
    """A long series whose dependence fades over many cells."""
    steps = abs(np.arange(-16, 17))
    beta = np.where(steps, height * np.exp(-((steps / scale) ** power)), 1)
    return field([beta], shape=(1, 4000))


@slow
@pytest.mark.parametrize(
    ("x", "options", "flags"),
    [
        (patchy(2.5), "", "--window exponential"),
        (patchy(2.5), "--select --max-order 0,1 --innovations poisson --trend 0", "--auto"),
        (patchy(5, 1, 2), "--window exponential --reach 16", "--window gaussian --reach 0,16"),
    ],
    ids=["free", "select", "family"],
)
def test_a_smooth_window_for_long_range_correlation(follow, x, options, flags):
    before, after = follow(f"{CHECKED} {options}", x, "Correlation is left over", flags)
    p_values = [result["checks"]["p_values"]["correlation"] for result in (before, after)]
    assert p_values[0] <= 0.05 < p_values[1]
    assert after["window"].keys() == {"height", "scale"}


@slow
def test_a_longer_reach_where_it_cuts_the_window_short(follow):
    line, flags = f"{QUICK} --window exponential --reach 4", "--window exponential --reach 0,8"
    before, after = follow(line, patchy(4), "cuts the window short across", flags)
    assert worst_gap(after) < worst_gap(before)


@slow
def test_auto_is_mentioned_only_for_a_rejected_fit(shell):
    np.save("x.npy", patchy(2.5))
    assert "chosen for you, add `--auto`." in shell(CHECKED)[0]
    assert "--auto" not in shell(f"{CHECKED} --window exponential")[0]


@pytest.mark.parametrize(
    ("x", "wrong", "cause", "right"),
    [
        (draw("binomial", 10, 0.5), "negative-binomial", "underdispersed", "binomial"),
        (draw("negative_binomial", 2, 0.5), "binomial", "overdispersed", "negative-binomial"),
        (np.resize([0, 2], SHAPE), "binomial", "within sampling noise", "poisson"),
    ],
    ids=["under", "over", "neither"],
)
def test_a_law_that_can_take_the_variance(follow, x, wrong, cause, right):
    line = f"{QUICK} --order 0,0 --innovations {wrong}"
    before, after = follow(line, x, cause, f"--innovations {right}")
    assert (before["status"], after["status"]) == ("CONSTRAINED", "CONVERGED")


@slow
def test_a_law_for_a_saved_target(follow):
    inma.save_model(inma.INMA([[1.0, 0.5]], inma.Binomial(4, 0.5)), "target.json")
    line = "approximate target.json --order 0,1 --innovations negative-binomial"
    before, after = follow(line, None, "underdispersed", "--innovations binomial")
    assert (before["status"], after["status"]) == ("CONSTRAINED", "CONVERGED")


@slow
@pytest.mark.parametrize(
    ("x", "wrong", "cause", "right", "check"),
    [
        (draw("geometric", 0.3) - 1, "poisson", "vary more", "negative-binomial", "dispersion"),
        (draw("binomial", 10, 0.5), "poisson", "vary less", "binomial", "dispersion"),
        (zero_inflated(8, 0.006), "poisson", "more zeros", "zero-inflated-poisson", "zeros"),
        (zero_inflated(5, 0.3), "nb", "more zeros", "zero-inflated-poisson", "zeros"),
        (
            draw("negative_binomial", 3, 0.4),
            "zero-inflated-poisson",
            "fewer zeros",
            "negative-binomial",
            "zeros",
        ),
    ],
    ids=["wider", "narrower", "a few zeros", "emptier", "fuller"],
)
def test_a_law_for_a_failed_check(follow, x, wrong, cause, right, check):
    line = f"{CHECKED} --order 0,0 --innovations {wrong}"
    before, after = follow(line, x, cause, f"--innovations {right}")
    assert before["checks"]["p_values"][check] <= 0.01 < after["checks"]["p_values"][check]


@slow
@pytest.mark.parametrize(
    ("x", "options", "flags"),
    [
        (field([[1, 0.3, 0.5]]), "--order 0,1", "--order 0,2"),
        (ANTIDIAGONAL, "--origin 0,0", "--origin 1,0"),
        (
            field([[1, 0.3, 0.5]]),
            "--select --max-order 0,1 --innovations poisson",
            "--max-order 0,2",
        ),
    ],
    ids=["order", "corner", "select"],
)
def test_a_window_for_correlation_that_is_left_over(follow, x, options, flags):
    before, after = follow(f"{CHECKED} {options}", x, "Correlation is left over", flags)
    p_values = [result["checks"]["p_values"]["correlation"] for result in (before, after)]
    assert p_values[0] <= 0.01 < p_values[1]


@slow
def test_select_advises_no_law_that_it_ranked(shell):
    # Far more zeros than one law gives, and a far longer tail than the other.
    np.save("x.npy", zero_inflated(6, 0.4) * draw("geometric", 0.7))
    text, result = shell(f"{CHECKED} --select --max-order 0,0")
    assert {"NegativeBinomial", "ZeroInflatedPoisson"} < {
        candidate["innovations"] for candidate in result["candidates"]
    }
    assert text.startswith("Verdict: The model does not fit")
    assert "--innovations" not in text


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        pytest.param(
            np.resize([0, 2], SHAPE),
            "--order 0,1 --thinning spread --innovations binomial",
            "within sampling noise",
            marks=slow,
        ),
        pytest.param(
            field([[0, 0.8], [1, 0]]),
            "--origin 0,0 --fixed beta10=0.1",
            "may be too large",
            marks=slow,
        ),
        pytest.param(
            draw("geometric", 0.2) - 1,
            "--order 0,0 --innovations nb --fixed size=50 --replicates 199",
            "vary more",
            marks=slow,
        ),
    ],
    ids=["spread", "coefficient", "law"],
)
def test_no_advice_clashes_with_the_options_given(shell, x, options, cause):
    np.save("x.npy", x)
    text, result = shell(f"{QUICK} {options}")
    assert cause in text
    assert result["status"] == "CONSTRAINED" or result["checks"]["findings"]
    assert "`" not in text


@pytest.mark.parametrize("years", [False, True])
def test_a_series_is_fitted_along_its_axis(shell, years):
    counts = field([[1, 0.6]], shape=(1, 60))[0]
    lines = [f"{1960 + i}," * years + str(count) for i, count in enumerate(counts)]
    Path("series.csv").write_text("\n".join(["year," * years + "cases", *lines]))
    text, result = shell("fit series.csv --replicates 0")
    deviations = counts - counts.mean()
    rho = deviations[1:] @ deviations[:-1] / (deviations @ deviations)
    assert text.startswith("Verdict:")
    np.testing.assert_allclose(np.ravel(result["model"]["beta"]), [1, rho / (1 - rho)], atol=1e-4)


@pytest.mark.parametrize("options", ["", pytest.param("--select --max-order 1,1", marks=slow)])
def test_staggered_cells_are_named_and_the_cure_works(capsys, shell, options):
    cells = [(s, t, n) for (s, t), n in np.ndenumerate(draw("poisson", 3, shape=(6, 12)))]

    def write(column):
        lines = [f"{s},{column(s, t)},{n}" for s, t, n in cells if (s + t) % 2 == 0]
        Path("hex.csv").write_text("\n".join(["row,col,count", *lines]))

    write(lambda s, t: t)
    line = f"fit hex.csv --replicates 0 {options}"
    assert main(shlex.split(line)) == 1
    said = capsys.readouterr().err
    assert "staggered, as on a hexagonal lattice" in " ".join(said.split())
    write(lambda s, t: (s + t) // 2)
    assert shell(line)[1]["status"] in ("CONVERGED", "CONSTRAINED")
