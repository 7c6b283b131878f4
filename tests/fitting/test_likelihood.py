"""The likelihood against a forward recursion, and what it says of its own limits."""

import itertools
import json
import pickle

import jax
import numpy as np
import pytest
from exact_likelihood import Row, drawn, enumerated, log_likelihood_of_three
from scipy import stats

import inma_jax as inma
from inma_jax.cli import main
from inma_jax.fitting.explanations import half_turn_remarks, unsettled
from inma_jax.fitting.parameters import LogRatio

KEY, CELLS, COUNTS = jax.random.key(2), 400, np.arange(30)
slow = pytest.mark.slow


def poisson_row(seed, beta=(1, 0.6), mean=1.5):
    x = drawn(seed, [beta], lambda random, shape: random.poisson(mean, shape), (1, CELLS))
    x[0, 5::9] = np.nan
    return x


def fit_row(x, key=KEY, **options):
    return inma.fit(x, (0, 1), method="likelihood", key=key, **options)


def exact_peak(log_likelihood, start):
    """The maximum by Newton's method, and the standard errors there."""
    peak = np.array(start, float)
    for _ in range(8):
        score, covariance = score_and_covariance(log_likelihood, peak)
        step, errors = covariance @ score, np.sqrt(np.diagonal(covariance))
        peak += step
        if (np.abs(step) < 0.01 * errors).all():
            return peak, errors
    raise AssertionError(f"no maximum lies near {start}")


def score_and_covariance(log_likelihood, point, h=2e-3):
    """By central differences."""
    steps, here = h * np.eye(len(point)), log_likelihood(point)
    up, down = (np.array([log_likelihood(point + s * step) for step in steps]) for s in (1, -1))
    hessian = np.diag(up + down - 2 * here)
    for i, j in itertools.combinations(range(len(point)), 2):
        both = sum(log_likelihood(point + s * (steps[i] + steps[j])) for s in (1, -1)) - 2 * here
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    return (up - down) / (2 * h), np.linalg.inv(-hessian / h**2)


def assert_agrees(fit, pick, log_likelihood):
    """`pick` lists the same parameters from a model or its errors, and from their effects."""
    found = np.array(pick(getattr(fit.model, "field", fit.model), fit.effects))
    errors, noise = (
        np.array(pick(e, e.effects)) for e in (fit.standard_error, fit.monte_carlo_error)
    )
    peak, exact_errors = exact_peak(log_likelihood, found)
    assert fit.status == inma.Status.CONVERGED
    assert (np.abs(found - peak) < 4 * noise + 0.03 * errors).all()
    assert (noise < errors / 3).all()
    np.testing.assert_allclose(errors, exact_errors, rtol=0.15)


def of_poisson(beta, mean, x):
    return Row(beta, stats.poisson.pmf(COUNTS[:16], mean), x).log_likelihood


@slow
def test_a_row_with_missing_cells_has_the_exact_peak_and_information():
    fit = fit_row(x := poisson_row(0))
    assert_agrees(
        fit,
        lambda model, _: [model.beta[0, 1], model.innovations.mean],
        lambda p: of_poisson([1, p[0]], p[1], x),
    )
    lower, upper = fit.intervals(0.9)
    assert float(upper.beta[0, 1] - lower.beta[0, 1]) == pytest.approx(
        2 * 1.645 * float(fit.standard_error.window["beta01"]), rel=1e-3
    )
    assert lower.beta[0, 0] == upper.beta[0, 0] == 1
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


@slow
def test_a_batch_repeats_single_fits_and_shows_the_monte_carlo_error():
    x, count = poisson_row(0), 24
    fits = fit_row(np.stack([x] * (count - 1) + [x * 0]))
    last = fit_row(x, jax.random.split(KEY, count)[-2])
    assert fits.model.beta[-2, 0, 1] == last.model.beta[0, 1]
    assert fits.status[-1] == inma.Status.BAD_DATA
    assert np.isnan(fits.standard_error.beta[-1]).all()
    stated = np.sqrt(np.mean(fits.monte_carlo_error.beta[:-1, 0, 1] ** 2))
    assert 0.4 < np.std(fits.model.beta[:-1, 0, 1]) / stated < 1.7


@slow
def test_a_bound_and_a_wrong_law_are_not_converged():
    alternating = poisson_row(0) * 0 + np.random.default_rng(0).poisson([1.2, 2.4] * (CELLS // 2))
    assert of_poisson([1, 0], 1.8, alternating) > of_poisson([1, 0.02], 1.8 / 1.02, alternating)
    with pytest.warns(inma.FitWarning, match="CONSTRAINED.*bound 0: beta01"):
        fit = fit_row(alternating)
    assert fit.model.beta[0, 1] == fit.intervals()[0].beta[0, 1] == 0
    # The chains measure the information where they run, which is 0.02 inside the bound.
    inside = np.array([0.02, np.nanmean(alternating) / 1.02])
    _, covariance = score_and_covariance(lambda p: of_poisson([1, p[0]], p[1], alternating), inside)
    assert fit.intervals()[1].beta[0, 1] == pytest.approx(1.96 * covariance[0, 0] ** 0.5, rel=0.3)
    with pytest.warns(inma.FitWarning, match="CONSTRAINED.*Use NegativeBinomial"):
        fit_row(poisson_row(0) * 3)


@slow
def test_a_step_limit_is_reported_and_the_estimate_has_no_gradient_that_looks_real():
    def beta_and_fit(x):
        fit = fit_row(x, max_steps=1)
        return fit.model.beta[0, 1], fit

    # Under `jit` the tests' flags hold, so this one short run skips the optimiser.
    gradient, fit = jax.jit(jax.grad(beta_and_fit, has_aux=True))(x := poisson_row(0))
    assert np.isnan(np.asarray(gradient)[np.isfinite(x)]).all()
    assert (fit.status, fit.steps) == (inma.Status.STEP_LIMIT, 1)
    assert "The Markov chains had not settled" in fit.message
    assert unsettled(fit).advice[0].options == {"max_steps": 120}
    out_of_sweeps = fit._replace(steps=0)
    assert unsettled(out_of_sweeps).advice[0].options == {"method": "whittle"}


def test_the_recursion_agrees_with_enumeration():
    x, pmf = [[2, np.nan, 1, 3]], [0.2, 0.5, 0.3]
    chance, sites, _ = enumerated([[0.9, 0.4]], pmf, x)
    row = Row([0.9, 0.4], pmf, x)
    assert row.log_likelihood == pytest.approx(np.log(chance))
    np.testing.assert_allclose(row.conditional_laws()[0], sites)


@slow
def test_a_thinned_negative_binomial_row_has_the_exact_peak_and_information():
    dose = (np.arange(CELLS) // 20 % 2)[None].astype(float)
    innovations = lambda random, shape: random.negative_binomial(2, 0.6, shape)  # noqa: E731
    x = drawn(1, [[1, 0.5]], innovations, (1, CELLS), np.exp(-0.7 * dose))
    x[0, 5::9] = np.nan
    fit = fit_row(x, innovations=inma.NegativeBinomial, covariates={"dose": dose})

    def law(p):
        return stats.nbinom.pmf(COUNTS, 1 / p[2], 1 / (1 + p[1] * p[2]))

    def pick(model, effects):
        law = model.innovations
        inverse = law.inverse_size if hasattr(law, "inverse_size") else 1 / law.size
        return [model.beta[0, 1], law.mean, inverse, effects["dose"]]

    assert_agrees(
        fit, pick, lambda p: Row([1, p[0]], law(p), x, np.exp(p[3] * dose)).log_likelihood
    )
    assert fit.effect_table().standard_error["dose"] == fit.standard_error.effects["dose"]
    np.testing.assert_allclose(
        fit.mean, np.exp(fit.effects["intercept"] + fit.effects["dose"] * dose), 1e-4
    )
    # Unlike Poisson ones, these innovations show which way a row runs.
    beta, mean, inverse, effect = map(float, pick(fit.model.field, fit.effects))
    own, turned = (
        Row(b, law([0, mean, inverse]), x, np.exp(effect * dose)).log_likelihood
        for b in ([1, beta], [beta, 1])
    )
    assert (
        abs(fit.over_half_turn.value - (own - turned))
        < 4 * fit.over_half_turn.monte_carlo_error + 0.3
    )


@slow
def test_two_close_peaks_are_both_found_and_named():
    beta, pmf = [[0.2, 1, 0.7]], stats.nbinom.pmf(COUNTS[:14], 1, 0.6)
    x = drawn(0, beta, lambda random, shape: random.negative_binomial(1, 0.6, shape), (1, CELLS))
    law = inma.NegativeBinomial(2 / 3, 1.0)
    with pytest.warns(inma.FitWarning, match="another window fits as well"):
        fit = inma.fit(x, (0, 2), origin=(0, 1), innovations=law, method="likelihood", key=KEY)

    def exact(ends):
        return log_likelihood_of_three([ends[0], 1, ends[1]], pmf, x)

    own, other = (np.asarray(each.beta)[0, ::2] for each in (fit.model, *fit.alternatives))
    assert (own[0] - own[1]) * (other[0] - other[1]) < 0
    for found, share in [(own, 0.33), (other, 1.0)]:  # The runner-up is climbed only roughly.
        peak, errors = exact_peak(exact, found)
        assert (np.abs(found - peak) < share * errors).all()
    ratio = fit.over_half_turn
    assert abs(ratio.value - exact(own) + exact(own[::-1])) < 4 * ratio.monte_carlo_error


@slow
def test_the_likelier_of_two_half_turns_is_chosen():
    beta = np.array([[0.5, 0.3], [0.6, 1]])  # Second moments would report its half turn.
    x = drawn(0, beta, lambda random, shape: random.poisson(0.3, shape), (24, 35))
    fit = inma.fit(x, origin="auto", method="likelihood", key=KEY)
    assert fit.model.origin == (1, 1)
    assert (np.abs(fit.model.beta - beta) <= 4 * fit.standard_error.beta).all()
    assert (fit.standard_error.beta < 0.1).all()  # So the half turn lies outside those limits.
    assert fit.over_half_turn.is_won
    assert fit.alternatives == ()
    assert "is less likely" in fit.message
    for value, words in [(-1.5, "cannot tell the two apart"), (-5.0, "Monte Carlo error leaves")]:
        evidence = fit._evidence._replace(over_half_turn=LogRatio(value, 1.5))
        assert words in half_turn_remarks(fit._replace(_evidence=evidence))[0].text


@slow
def test_the_command_prints_errors_and_checks_the_model(tmp_path, capsys):
    np.savetxt(tmp_path / "row.txt", x := poisson_row(0), "%g")
    words = ["fit", str(tmp_path / "row.txt"), "--method", "likelihood", "--seed", "2"]
    assert main([*words, "--replicates", "199"]) == 0
    text, fit = capsys.readouterr().out, fit_row(x)
    assert "MC error" in text
    printed = next(line for line in text.splitlines() if "beta01," in line).split()
    lower, upper = fit.intervals()
    parts = fit.model, fit.standard_error, lower, upper, fit.monte_carlo_error
    expected = [float(part.beta[0, 1]) for part in parts]
    np.testing.assert_allclose(np.array(printed[-5:], float), expected, atol=6e-4)
    diagnosis = inma.diagnose(KEY, fit, x, 199)
    assert diagnosis.verdict in " ".join(text.split())
    assert main([*words, "--replicates", "0", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    for name in ("standard_error", "monte_carlo_error"):
        np.testing.assert_allclose(record[name]["beta"], getattr(fit, name).beta, rtol=1e-4)
    np.testing.assert_allclose(diagnosis.model_acf, inma.acf(fit.model, diagnosis.lags), atol=1e-6)
    laws = inma.pmf(fit.model, len(diagnosis.expected) - 1)
    np.testing.assert_allclose(diagnosis.expected, np.isfinite(x).sum() * laws, rtol=1e-4)
    with pytest.raises(ValueError, match="data of this fit"):
        inma.diagnose(KEY, fit, poisson_row(1), 199)


GRID = np.random.default_rng(0).poisson(3, (12, 9))


@pytest.mark.parametrize(
    ("x", "options", "words"),
    [
        (GRID, {"key": None}, "give a key"),
        (GRID, {"thinning": inma.Nested()}, "independence coupling.*whittle"),
        (GRID, {"thinning": inma.Spread()}, "independence coupling.*whittle"),
        (GRID, {"window": inma.ExponentialWindow(2)}, "no smooth window.*whittle"),
        (GRID, {"order": (2, 3)}, "up to 9 coefficients.*whittle"),
        (GRID * 200, {}, "counts up to 500.*whittle"),
        (np.tile(GRID, (50, 60)), {}, "up to 262,144 cells.*whittle"),
        (GRID, {"order": (0, 0), "innovations": inma.Poisson(3.0)}, "no parameter"),
        (GRID, {"tolerance": 1e-6}, "leave out optimizer and tolerance"),
    ],
)
def test_refusals_name_the_method_to_use(x, options, words):
    with pytest.raises(ValueError, match=words):
        inma.fit(x, **{"method": "likelihood", "key": KEY} | options)


def test_other_methods_have_no_errors_of_their_own():
    fit = inma.fit(inma.datasets.yeast(), origin=(1, 0))
    assert fit.standard_error is fit.monte_carlo_error is fit.over_half_turn is None
    with pytest.raises(ValueError, match="use bootstrap"):
        fit.intervals()
    with pytest.raises(ValueError, match="one number"):
        fit.effect_table([0.9, 0.95])
