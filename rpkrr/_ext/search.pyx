"""The importance sampler of the calibrated search; docs/derivations/search.md derives it.

Candidate j is the form Q_j = sum_i coefficients[j, i] z_i^2 in scores z ~ N(0, covariance). Its
statistic is Q_j if dof is 0, and otherwise Q_j over the mean of dof squared normals, among which
are those that make z. Draws come in batches, along the last axis of single-precision arrays.
"""

import numpy as np

from rpkrr._ext.loops import aligned

from lapack_types cimport blas_int
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

from rpkrr._ext.loops cimport RP_BATCH, RP_GROUP, active, require, rp_range, rp_search, rp_tilt

BATCH = RP_BATCH

#: Smaller entries of a single-precision matrix are zero, so that no product is subnormal.
cdef double TINY = 1e-15


cdef inline float single(double value) noexcept nogil:
    return <float>value if fabs(value) > TINY else 0.0


cdef inline Py_ssize_t in_groups(Py_ssize_t size) noexcept nogil:
    return (size + RP_GROUP - 1) // RP_GROUP * RP_GROUP


cdef void find_used(const float *matrix, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t together,
                    rp_range *used) noexcept nogil:
    """For each group of rows, the half-open range of columns outside which it is zero.

    Independent scores make diagonal matrices, whose products then cost next to nothing.
    """
    cdef Py_ssize_t group, i, k, low, high
    for group in range(rows // together):
        low, high = columns, 0
        for i in range(group * together, (group + 1) * together):
            for k in range(columns):
                if matrix[i * columns + k]:
                    low, high = min(low, k), max(high, k + 1)
        used[group] = rp_range(<int32_t>min(low, high), <int32_t>high)


cdef class NullDraws:
    """Room for batches of untilted scores, where covariance[order][:, order] = lower @ lower.T.

    `totals` has the sum of the squared normals behind each draw, to which the caller may add.
    """

    cdef readonly object scores, totals
    cdef float[:, ::1] lower
    cdef int64_t[::1] order
    cdef int32_t[:, ::1] used

    def __cinit__(self, const double[:, :] lower not None, order, Py_ssize_t batches):
        cdef Py_ssize_t i, k, size = lower.shape[0], rank = lower.shape[1]
        cdef const int64_t[::1] given = np.ascontiguousarray(order, np.int64)
        require(given.shape[0] == size and 0 < rank <= size and batches > 0)
        self.lower = np.zeros((in_groups(size), rank), np.float32)
        self.order = np.arange(in_groups(size), dtype=np.int64)
        for i in range(size):
            require(0 <= given[i] < size)
            self.order[i] = given[i]
            for k in range(min(i + 1, rank)):
                self.lower[i, k] = single(lower[i, k])
        self.used = np.empty((in_groups(size) // RP_GROUP, 2), np.int32)
        find_used(&self.lower[0, 0], in_groups(size), rank, RP_GROUP, <rp_range *>&self.used[0, 0])
        shape = batches, in_groups(size), RP_BATCH
        self.scores = aligned(batches, in_groups(size) * RP_BATCH // 2, False)
        self.scores = self.scores.view(np.float32).reshape(shape)
        self.totals = np.empty((batches, RP_BATCH), np.float32)

    def fill(self, Py_ssize_t start, Py_ssize_t stop, const float[:, ::1] normals not None):
        """Draw these batches. Batch b takes the rank rows of normals from b * rank on."""
        cdef float[:, :, ::1] scores = self.scores
        cdef float[:, ::1] totals = self.totals
        cdef Py_ssize_t b, rank = self.lower.shape[1]
        require(0 <= start <= stop <= scores.shape[0])
        require(normals.shape[0] >= stop * rank and normals.shape[1] == RP_BATCH)
        with nogil:
            for b in range(start, stop):
                active.null_batch(&self.lower[0, 0], <rp_range *>&self.used[0, 0], &self.order[0],
                                  scores.shape[1], rank, &normals[b * rank, 0],
                                  &scores[b, 0, 0], &totals[b, 0])


cdef class Forms:
    """The candidates' forms, and a rule that selects one if the search is not for the least p.

    That rule minimises criteria[j] @ z^2 + affine[j, 0] * total + affine[j, 1], where total is the
    sum of all the squared normals.
    """

    cdef rp_search layout
    cdef const double[:, ::1] covariance, coefficients
    cdef float[:, ::1] padded, affine
    # Of each candidate, and of each group of rows of `padded`: where its coefficients are not zero.
    cdef int32_t[:, ::1] support, used

    def __cinit__(self, const double[:, ::1] covariance not None,
                  const double[:, ::1] coefficients not None, double dof,
                  const double[:, ::1] criteria=None, affine=None):
        cdef Py_ssize_t i, j, count = coefficients.shape[0], size = coefficients.shape[1]
        cdef Py_ssize_t forms = count if criteria is None else 2 * count
        require(covariance.shape[0] == covariance.shape[1] == size and size > 0)
        self.covariance, self.coefficients = covariance, coefficients
        self.layout.criteria = NULL
        if criteria is not None:
            self.affine = np.ascontiguousarray(affine, np.float32)
            require(criteria.shape[0] == self.affine.shape[0] == count)
            require(criteria.shape[1] == size and self.affine.shape[1] == 2)
            self.layout.criteria = &self.affine[0, 0]
        cdef Py_ssize_t groups = in_groups(forms) // RP_GROUP, scores = in_groups(size)
        self.padded = np.zeros((groups * RP_GROUP, scores), np.float32)
        self.support, self.used = np.zeros((forms, 2), np.int32), np.zeros((groups, 2), np.int32)
        for j in range(forms):
            for i in range(size):
                value = coefficients[j, i] if j < count else criteria[j - count, i]
                self.padded[j, i] = single(value)
        find_used(&self.padded[0, 0], forms, scores, 1, <rp_range *>&self.support[0, 0])
        find_used(&self.padded[0, 0], groups * RP_GROUP, scores, RP_GROUP,
                  <rp_range *>&self.used[0, 0])
        self.layout.scores, self.layout.forms = scores, groups * RP_GROUP
        self.layout.candidates, self.layout.dof = count, dof
        self.layout.needs_total = dof > 0 or criteria is not None
        self.layout.coefficients = &self.padded[0, 0]
        self.layout.used = <rp_range *>&self.used[0, 0]

    def widths(self, const double[::1] tilts not None, const double[::1] tolerances not None):
        """Return how many of each candidate's leading scores its tilt must move.

        The entries of 2 tilt D covariance D that this leaves out, with D^2 the coefficients, have a
        sum of squares within the tolerance.
        """
        cdef Py_ssize_t i, j, first, last, count = self.layout.candidates
        cdef double row, omitted
        require(tilts.shape[0] == count and tolerances.shape[0] == count)
        result = np.empty(count, np.int64)
        cdef int64_t[::1] width = result
        with nogil:
            for j in range(count):
                first, last, omitted = self.support[j, 0], self.support[j, 1] - 1, 0.0
                while last > first:
                    row = self.coefficients[j, last] * self.covariance[last, last] ** 2
                    for i in range(first, last):
                        row += 2.0 * self.coefficients[j, i] * self.covariance[last, i] ** 2
                    omitted += 4.0 * tilts[j] ** 2 * self.coefficients[j, last] * row
                    if omitted > tolerances[j]:
                        break
                    last -= 1
                width[j] = last + 1 - first
        return result

    cdef blas_int factor(self, Py_ssize_t j, double tilt, blas_int m, double *square,
                         double *tall, float *out) noexcept nogil:
        """Write covariance @ G and then G, where G = S L^-T, L L' = I - S covariance S and
        S^2 = 2 tilt coefficients on the m scores that move (equation 6). Return LAPACK's code."""
        cdef Py_ssize_t i, k, first = self.support[j, 0], size = self.covariance.shape[0]
        cdef Py_ssize_t scores = self.layout.scores
        cdef blas_int info = 0, rows = <blas_int>size + m
        cdef double one = 1.0
        cdef double *scale = square + m * m
        for k in range(m):
            scale[k] = sqrt(2.0 * tilt * self.coefficients[j, first + k])
        memset(tall + size * m, 0, m * m * sizeof(double))
        for i in range(size):
            for k in range(m):
                tall[i * m + k] = self.covariance[i, first + k] * scale[k]
        for i in range(m):
            tall[(size + i) * m + i] = scale[i]
            for k in range(m):
                square[i * m + k] = (i == k) - scale[i] * tall[(first + i) * m + k]
        # LAPACK sees the transposes.
        dpotrf(b"L", &m, square, &m, &info)
        if info:
            return info
        dtrsm(b"L", b"L", b"N", b"N", &m, &rows, &one, square, &m, tall, &m)
        memset(out, 0, 2 * scores * m * sizeof(float))
        for i in range(size * m):
            out[i] = single(tall[i])
        for i in range(m * m):
            out[(scores + first) * m + i] = single(tall[size * m + i])
        return 0

    def simulate(self, Py_ssize_t start, Py_ssize_t stop, const double[::1] tilts not None,
                 offsets, const int64_t[::1] widths not None, const int64_t[::1] batches not None,
                 ramps, NullDraws draws not None, const float[:, ::1] normals not None):
        """Return equation 3's numerator and denominator, a row for each window of levels.

        The draws are those tilted towards the candidates from start to stop, batches[j] for each.
        They reuse the null `draws` in rotation, and take widths[j] new rows of
        `normals` for each batch. offsets[j] is added to the log likelihood ratio of tilt j, and
        ramps[k, j] is the foot and the slope of candidate j's ramp in window k.
        """
        cdef const float[::1] single_tilts = np.asarray(tilts, np.float32)
        cdef const float[::1] single_offsets = np.ascontiguousarray(offsets, np.float32)
        cdef const float[:, :, ::1] single_ramps = np.ascontiguousarray(ramps, np.float32)
        cdef const float[:, :, ::1] null = draws.scores
        cdef const float[:, ::1] totals = draws.totals
        cdef rp_search search = self.layout
        cdef Py_ssize_t j, _batch, count = search.candidates, widest = 1, drawn = 0, row = 0
        require(0 <= start <= stop <= count and tilts.shape[0] == single_offsets.shape[0] == count)
        require(widths.shape[0] == batches.shape[0] == single_ramps.shape[1] == count)
        require(null.shape[1] == search.scores and normals.shape[1] == RP_BATCH)
        require(single_ramps.shape[2] == 2)
        for j in range(stop):
            require(0 < widths[j] <= self.support[j, 1] - self.support[j, 0] and batches[j] >= 0)
            widest = max(widest, widths[j])
            row += widths[j] * batches[j]
        require(row <= normals.shape[0])
        search.tilts, search.offsets = &single_tilts[0], &single_offsets[0]
        search.windows, search.ramps = single_ramps.shape[0], &single_ramps[0, 0, 0]

        result = np.zeros((search.windows, 2))
        cdef double[:, ::1] sums = result
        cdef double[::1] square = np.empty(widest * (widest + 1))
        cdef double[::1] tall = np.empty(widest * (search.scores + widest))
        cdef float[::1] factors = np.empty(2 * search.scores * widest, np.float32)
        cdef Py_ssize_t work_rows = search.scores + search.forms + search.windows
        cdef double[:, ::1] work = aligned(work_rows, RP_BATCH // 2, False)
        cdef Py_ssize_t groups = search.scores // RP_GROUP
        cdef int32_t[:, ::1] ranges = np.empty((2 * groups, 2), np.int32)
        cdef rp_range *used = <rp_range *>&ranges[0, 0]
        cdef rp_tilt tilt
        cdef blas_int info = 0
        row = 0
        with nogil:
            for j in range(start):
                drawn += batches[j]
                row += batches[j] * widths[j]
            for j in range(start, stop):
                info = self.factor(j, tilts[j], <blas_int>widths[j], &square[0], &tall[0],
                                   &factors[0])
                if info:
                    break
                find_used(&factors[0], 2 * search.scores, widths[j], RP_GROUP, used)
                tilt = rp_tilt(widths[j], &factors[0], &factors[search.scores * widths[j]], used,
                               used + groups)
                for _batch in range(batches[j]):
                    active.search_batch(&search, &tilt, &null[drawn % null.shape[0], 0, 0],
                                        &totals[drawn % null.shape[0], 0], &normals[row, 0],
                                        <float *>&work[0, 0], &sums[0, 0])
                    drawn += 1
                    row += widths[j]
        if info:
            raise ValueError("a tilt is too steep for its candidate's largest weight")
        return result
