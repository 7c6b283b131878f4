import brute_force
import jax
import numpy as np
import pytest

import inma_jax as inma


@pytest.mark.parametrize(
    ("law", "coupling", "shape"),
    [
        ("negative_binomial", "independence", (2, 3)),
        ("compound_poisson", "spread", (3, 2)),
        ("binomial", "nested", (1, 5)),
        ("own_law", "own_coupling", (2, 2)),
    ],
)
def test_joint_probability_agrees_with_enumeration(law, coupling, shape, x64):
    model = brute_force.example(law, coupling)
    table = brute_force.joint_pmf(model, list(np.ndindex(shape)), 2, innovations=40)
    counts = np.random.default_rng(0).integers(0, 3, (8, *shape))
    expected = [table[tuple(cells.ravel())] for cells in counts]
    np.testing.assert_allclose(inma.joint_probability(model, counts), expected, rtol=1e-9)


def test_traced_counts_are_right_or_flagged():
    model = brute_force.example("poisson")
    counts = np.array([[[5, 2]], [[100, 100]], [[-1, 2]]])
    result = jax.jit(inma.joint_probability)(model, counts)
    expected = [brute_force.pair_pmf(model, (0, -1), 5)[5, 2], np.nan, np.nan]
    np.testing.assert_allclose(result, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("window", "counts", "message"),
    [
        ((2, 2), np.full((50, 50), 3), r"product of \(count \+ 1\)"),
        ((4, 4), np.zeros((4, 4), int), "may reach 12 cells"),
        ((3, 4), np.ones((4, 5), int), "steps"),
        ((2, 2), [1, 2], "must be a matrix"),
        ((2, 2), [[1, -2]], "at least 0"),
        ((2, 2), [[1, np.nan]], "whole number"),
        ((2, 2), np.ma.masked_equal([[1, 2]], 2), "masked"),
    ],
)
def test_what_is_too_large_or_no_count_is_refused(window, counts, message):
    with pytest.raises(ValueError, match=message):
        inma.joint_probability(inma.INMA(np.full(window, 0.5), inma.Poisson(1.0)), counts)


def test_the_papers_matrix():
    printed = """0001 0100 0000 0010 1000 0000 0000 0000 0000
                 0000 0001 0100 0000 0010 1000 0000 0000 0000
                 0000 0000 0000 0001 0100 0000 0010 1000 0000
                 0000 0000 0000 0000 0001 0100 0000 0010 1000"""
    expected = np.array([int(digit) for digit in "".join(printed.split())]).reshape(4, 9, 4)
    # That example lists position (1, 0) before (0, 1).
    expected = expected[..., [0, 2, 1, 3]].reshape(4, 36)
    np.testing.assert_array_equal(inma.thinning_matrix((1, 1), (2, 2)), expected)


def test_the_matrix_adds_up_the_thinnings():
    thinnings = np.random.default_rng(0).integers(0, 100, (4, 6, 2, 3))
    field = sum(thinnings[1 - a : 4 - a, 2 - b : 6 - b, a, b] for a, b in np.ndindex(2, 3))
    matrix = inma.thinning_matrix(brute_force.example("poisson"), (3, 4))
    np.testing.assert_array_equal(np.asarray(matrix) @ thinnings.ravel(), field.ravel())
    with pytest.raises(ValueError, match="1e8 entries"):
        inma.thinning_matrix((1, 1), (500, 500))
