"""The row-by-row part of iteratively reweighted least squares."""

from collections import namedtuple

import numpy as np

from libc.math cimport INFINITY

from rpkrr._ext.loops cimport (
    RP_BINOMIAL,
    RP_GAMMA,
    RP_NEGATIVE_BINOMIAL,
    RP_POISSON,
    active,
    require,
)

FAMILIES = {
    "binomial": RP_BINOMIAL,
    "poisson": RP_POISSON,
    "negative_binomial": RP_NEGATIVE_BINOMIAL,
    "gamma": RP_GAMMA,
}

Working = namedtuple("Working", ["weight", "residual", "deviance"], module=__name__)


def working(str family, eta, y, prior_weight=None, double theta=INFINITY):
    """Return the working weights and residuals at the linear predictor eta, and the deviance.

    The link is the logit for "binomial" and the log otherwise. The working response is
    eta + residual. The weights and the deviance include the prior weights.
    theta is the negative binomial's size, with variance mu + mu^2 / theta. The arrays have one
    dimension, and y must lie in the family's range.
    """
    cdef int code = FAMILIES[family]
    if code == RP_NEGATIVE_BINOMIAL and not theta > 0.0:
        raise ValueError(f"theta must be positive, not {theta}")
    if code == RP_NEGATIVE_BINOMIAL and theta == INFINITY:
        code = RP_POISSON
    cdef const double[::1] predictor = np.ascontiguousarray(eta, np.float64)
    cdef const double[::1] response = np.ascontiguousarray(y, np.float64), prior
    cdef const double *prior_or_null = NULL
    cdef Py_ssize_t n = predictor.shape[0]
    require(response.shape[0] == n)
    if prior_weight is not None:
        prior = np.ascontiguousarray(prior_weight, np.float64)
        require(prior.shape[0] == n)
        prior_or_null = &prior[0]
    weights, residuals = np.empty(n), np.empty(n)
    cdef double[::1] weight = weights, residual = residuals
    cdef double deviance
    with nogil:
        deviance = active.working(code, theta, &predictor[0], &response[0], prior_or_null, n,
                                  &weight[0], &residual[0])
    return Working(weights, residuals, deviance)
