"""The small solves agree with NumPy's, on singular matrices too."""

import jax
import numpy as np
import pytest

from inma_jax._numerics.linear import (
    generalised_inverse,
    null_part,
    pseudo_inverse,
    solve_symmetric,
)


def with_eigenvalues(values, count=20):
    rng = np.random.default_rng(len(values))
    vectors = np.linalg.qr(rng.normal(size=(count, len(values), len(values))))[0]
    matrices = vectors * np.asarray(values, float) @ vectors.mT
    return (matrices + matrices.mT) / 2


def batched(function, *arrays):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(function))(*arrays))


@pytest.mark.parametrize("size", [1, 4, 5, 15])
def test_a_solve_matches_numpy_and_tells_whether_the_matrix_is_definite(size, precision):
    values = np.geomspace(0.02, 2, size)
    definite = with_eigenvalues(values)
    matrices = np.concatenate([definite, with_eigenvalues([-0.01, *values[1:]]), 0 * definite[:1]])
    vectors = np.random.default_rng(0).normal(size=(len(matrices), size))
    solutions, flags = batched(solve_symmetric, matrices, vectors)
    assert flags.tolist() == [True] * 20 + [False] * 21
    expected = np.linalg.solve(definite, vectors[:20, :, None])[..., 0]
    tolerance = 1000 * np.finfo(precision).eps * abs(expected).max()
    np.testing.assert_allclose(solutions[:20], expected, atol=tolerance)


@pytest.mark.parametrize("rank", [0, 1, 3, 4, 5])
@pytest.mark.parametrize("scale", [1e-6, 1.0])
def test_the_pseudo_inverse_matches_numpy_at_every_rank(rank, scale, precision):
    matrices = scale * with_eigenvalues([*np.geomspace(0.2, 2, rank), *[0] * (5 - rank)], 200)
    inverse, null = batched(pseudo_inverse, matrices)
    expected = np.linalg.pinv(matrices, rtol=1e-10, hermitian=True)
    tolerance = 1e4 * np.finfo(precision).eps
    np.testing.assert_allclose(null, np.eye(5) - expected @ matrices, atol=tolerance)
    np.testing.assert_allclose(scale * inverse, scale * expected, atol=tolerance)


def test_an_empty_and_a_repeated_column_are_left_out():
    columns = np.array([[0, 1, 1, 2], [0, 2, 2, -1], [0, 0, 0, 3]], np.float32)
    matrix = columns.T @ columns
    inverse, independent = map(np.asarray, jax.jit(generalised_inverse)(matrix))
    assert independent.tolist() in ([False, True, False, True], [False, False, True, True])
    np.testing.assert_allclose(matrix @ inverse @ matrix, matrix, atol=1e-5)
    assert not inverse[~independent].any()


def test_columns_of_very_different_sizes_all_count():
    sizes = np.array([1e-4, 1, 1e3, 1e-2, 10])
    matrices = with_eigenvalues([0.2, 0.5, 1, 1.5, 2], 200)
    inverse, null = batched(pseudo_inverse, matrices * np.outer(sizes, sizes))
    assert not null.any()
    np.testing.assert_allclose(inverse * np.outer(sizes, sizes), np.linalg.inv(matrices), atol=1e-4)


@pytest.mark.parametrize(("size", "rank"), [(3, 2), (3, 3), (8, 5)])
def test_the_null_part_is_the_projection(size, rank, precision):
    matrices = with_eigenvalues([*np.geomspace(0.2, 2, rank), *[0] * (size - rank)])
    vectors = np.random.default_rng(0).random((len(matrices), size))
    rest = np.linalg.pinv(matrices, rtol=1e-10, hermitian=True) @ matrices @ vectors[..., None]
    found = batched(null_part, matrices, vectors)
    np.testing.assert_allclose(
        found, vectors - rest[..., 0], atol=30 * np.finfo(precision).eps ** 0.5
    )
