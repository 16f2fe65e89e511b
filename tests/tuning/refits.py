"""Held-out predictions by brute force: one float64 SVD for each split and alpha."""

import numpy as np

from tests.reference import array, exact


def predictions(x, y, alpha, fit_intercept, weight, train, test):
    coef, intercept = exact(x[train], y[train], alpha, fit_intercept, weight[train])
    return array(x[test]) @ coef + intercept


def left_out(x, y, alpha, fit_intercept, weight, groups):
    found, groups = np.zeros(y.shape), np.asarray(groups)
    for group in np.unique(groups):
        out = groups == group
        found[out] = predictions(x, y, alpha, fit_intercept, weight, ~out, out)
    return found


def squared_error(found, y, weight):
    return np.average((found - array(y)) ** 2, axis=0, weights=array(weight))


def accuracy(found, y, weight):
    return np.average(found.argmax(1) == array(y).argmax(1), weights=array(weight))[None]


def correlation(found, y, weight):
    pairs = [np.cov(a, b, aweights=array(weight)) for a, b in zip(found.T, array(y).T, strict=True)]
    return np.array([it[0, 1] / np.sqrt(it[0, 0] * it[1, 1]) for it in pairs])
