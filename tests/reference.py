"""The method written out densely, with no concern for speed, to test the library against."""

import itertools
import math

import mpmath
import numpy as np
import scipy.linalg

import rpkrr


def bernoulli(k, u):
    numbers = [float(mpmath.bernoulli(j)) for j in range(k + 1)]
    return sum(math.comb(k, j) * numbers[j] * u ** (k - j) for j in range(k + 1))


def kernel_matrix(kernel, a, b=None):
    """k(a_i, b_j). A Sobolev kernel without a domain takes b's range."""
    b = a if b is None else b
    a, b = np.reshape(a, (len(a), -1)), np.reshape(b, (len(b), -1))
    if callable(kernel):
        return kernel(a, b)
    if isinstance(kernel, rpkrr.Gaussian | rpkrr.Matern):
        r = np.linalg.norm((a[:, None] - b) / np.asarray(kernel.length_scale), axis=2)
        if isinstance(kernel, rpkrr.Gaussian):
            return np.exp(-(r**2) / 2)
        r = r * math.sqrt(2 * kernel.nu)
        return np.exp(-r) * {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[kernel.nu]
    m, (low, high) = kernel.order, kernel.domain or (b.min(), b.max())
    u, v = (a - low) / (high - low), (b.T - low) / (high - low)
    values = 1 + (-1) ** (m - 1) * bernoulli(2 * m, (u - v) % 1) / math.factorial(2 * m)
    if isinstance(kernel, rpkrr.Sobolev):
        for k in range(1, m + 1):
            values = values + bernoulli(k, u) * bernoulli(k, v) / math.factorial(k) ** 2
    return values


def smoother(kernel, x, sketch, lam, weights=None):
    """Δ on the rows scaled by the roots of the weights, by least squares on the stacked system."""
    n = len(x)
    root = np.ones(n) if weights is None else np.sqrt(weights)
    b = kernel_matrix(kernel, x) @ sketch.T / n
    values, vectors = np.linalg.eigh(sketch @ b)
    live = values > 1e-14 * values[-1]
    features = root[:, None] * b @ vectors[:, live] / np.sqrt(values[live])
    u, singular, _ = np.linalg.svd(features, full_matrices=False)
    return (u * singular**2 / (singular**2 + lam)) @ u.T


def null_columns(x, degree, covariates=None):
    x = np.reshape(x, (len(x), -1))
    terms = [
        x[:, list(term)].prod(axis=1)
        for k in range(degree + 1)
        for term in itertools.combinations_with_replacement(range(x.shape[1]), k)
    ]
    return np.column_stack(
        [np.empty((len(x), 0)), *terms, *([] if covariates is None else [covariates])]
    )


def annihilator(columns, weights=None):
    """I − H."""
    if weights is not None:
        columns = columns * np.sqrt(weights)[:, None]
    basis = scipy.linalg.orth(columns) if columns.size else columns
    return np.eye(len(columns)) - basis @ basis.T


def distance(delta, rest, y, noise_var=None):
    """T and its exact p-value, from the eigenvalues of n×n matrices."""
    r = rest @ y
    value, form = np.sum((delta @ r) ** 2), rest @ delta @ delta @ rest
    if noise_var is None:
        p = rpkrr.quadratic_form_sf(0, np.linalg.eigvalsh(form - value / (r @ r) * rest))
    else:
        p = rpkrr.quadratic_form_sf(value / noise_var, np.linalg.eigvalsh(form))
    return value / len(y), p


def precise_statistic(order, periodic, x, y, sketch, lam):
    """T under the zero null by the textbook formula, in 60 digits, for x in [0, 1]."""
    with mpmath.workdps(60):
        n, m, points = len(x), order, [mpmath.mpf(value) for value in x]
        powers = [math.comb(2 * m, j) * mpmath.bernoulli(j) for j in range(2 * m + 1)]
        sign = mpmath.mpf((-1) ** (m - 1)) / math.factorial(2 * m)
        terms = range(1 if periodic else m + 1)
        low = [[mpmath.bernpoly(k, u) / math.factorial(k) for k in terms] for u in points]
        k = mpmath.matrix(n)
        for i, j in itertools.combinations_with_replacement(range(n), 2):
            tail = 0
            for coefficient in powers:
                tail = tail * abs(points[i] - points[j]) + coefficient
            k[i, j] = k[j, i] = (mpmath.fdot(low[i], low[j]) + sign * tail) / n
        s = mpmath.matrix(sketch.tolist())
        b = k * s.T
        fitted = b * mpmath.lu_solve(b.T * b + s * b * mpmath.mpf(lam), b.T * mpmath.matrix(y))
        return float(mpmath.norm(fitted) ** 2 / n)


def sampling_error(rate, count):
    """Three and a half standard errors of a share."""
    return 3.5 * math.sqrt(rate * (1 - rate) / count)
