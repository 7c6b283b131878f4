import numpy as np

from inma_jax import datasets


def test_yeast_has_students_frequencies():
    x = datasets.yeast()
    assert x.shape == (20, 20) and x.dtype.kind == "i"
    assert np.bincount(x.ravel()).tolist() == [0, 20, 43, 53, 86, 70, 54, 37, 18, 10, 5, 2, 2]


def test_yeast_is_in_the_usual_order():
    centred = datasets.yeast() - 4.68
    products = [centred[:, 1:] * centred[:, :-1], centred[1:] * centred[:-1]]
    products += [centred[1:, 1:] * centred[:-1, :-1], centred[1:, :-1] * centred[:-1, 1:]]
    acf = [pairs.sum() / (centred**2).sum() for pairs in products]
    np.testing.assert_allclose(acf, [0.019, 0.034, -0.041, 0.039], atol=5e-4)


def test_yeast_is_a_fresh_array_each_time():
    datasets.yeast()[0, 0] = 99
    assert datasets.yeast()[0, :6].tolist() == [2, 2, 4, 4, 4, 5]
