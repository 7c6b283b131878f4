"""Regression, covariances and prediction in plain NumPy, with whole matrices."""

import numpy as np


def design_matrix(covariates, cells):
    return np.column_stack([np.ones(cells), *(np.ravel(z) for z in covariates)])


def poisson_regression(x, covariates, exposure=1.0):
    """The effects, their standard errors and each cell's mean, by reweighted least squares."""
    y, z = np.ravel(x).astype(float), design_matrix(covariates, np.size(x))
    offset, seen = np.log(np.broadcast_to(exposure, np.shape(x))).ravel(), ~np.isnan(y)
    means = y[seen] + 0.5
    for _ in range(40):
        working, root = np.log(means) - offset[seen] + y[seen] / means - 1, np.sqrt(means)
        effects = np.linalg.lstsq(z[seen] * root[:, None], working * root)[0]
        means = np.exp(offset[seen] + z[seen] @ effects)
    errors = np.sqrt(np.diag(np.linalg.inv(z[seen].T * means @ z[seen])))
    return effects, errors, np.exp(offset + z @ effects).reshape(np.shape(x))


def mean_and_covariance(model, shape):
    """Under independent thinning: each cell is a sum over innovations, with chances `reach`."""
    field = getattr(model, "field", model)
    keep = np.asarray(getattr(model, "keep", np.ones(shape)), float)
    law = field.innovations
    mean, covariance = from_parameters(
        np.asarray(field.beta, float), float(law.mean), float(law.variance), keep
    )
    if (added := getattr(model, "added", None)) is None:
        return mean, covariance
    return mean + np.ravel(added.mean), covariance + np.diag(np.ravel(added.variance))


def from_parameters(beta, mean, variance, keep):
    (p, q), (rows, columns) = beta.shape, keep.shape
    reach = np.zeros((rows, columns, rows + p - 1, columns + q - 1))
    for s, t in np.ndindex(rows, columns):
        reach[s, t, s : s + p, t : t + q] = keep[s, t] * beta[::-1, ::-1]
    reach = reach.reshape(keep.size, -1)
    own = mean * np.sum(reach * (1 - reach), axis=1)
    return mean * reach.sum(axis=1), variance * reach @ reach.T + np.diag(own)


def best_linear_prediction(model, x):
    """The mean and the error variance of the missing cells, in row-major order."""
    (mean, covariance), y = mean_and_covariance(model, x.shape), x.ravel()
    hidden = np.isnan(y)
    across = covariance[hidden][:, ~hidden]
    weights = np.linalg.solve(covariance[~hidden][:, ~hidden], across.T).T
    predicted = mean[hidden] + weights @ (y - mean)[~hidden]
    return np.maximum(predicted, 0), np.diag(covariance)[hidden] - np.sum(weights * across, axis=1)


def draw(rng, beta, innovation_mean, keep, size=None):
    """A thinned field with Poisson innovations, or negative binomial ones of this `size`."""
    (p, q), (rows, columns) = beta.shape, keep.shape
    grown = (rows + p - 1, columns + q - 1)
    rates = innovation_mean * (np.ones(grown) if size is None else rng.gamma(size, 1 / size, grown))
    innovations = rng.poisson(rates)
    field = sum(
        rng.binomial(innovations[p - 1 - i :, q - 1 - j :][:rows, :columns], beta[i, j])
        for i, j in np.ndindex(p, q)
    )
    return rng.binomial(field, keep).astype(float)
