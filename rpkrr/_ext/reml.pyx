"""The penalties that maximise a restricted likelihood, from the sums of one sweep.

The penalised functions have the Gram matrix G and the products c with the response, once the fixed
ones are fitted. Term j has kⱼ of them, and the penalty κⱼ. With A = G + diag(κ) and b = A⁻¹c, the
penalised sum of squares is P = rss − cᵀb, and the criterion is (Wood, 2011)

    F = log |A| − Σ kⱼ log κⱼ + ν log P,     or + P/σ² if σ² is known.

F may have several minima, and is flat where a term is all but absent. So a term is first *searched*
over its whole range, given the others. Once it lies in a bowl, all such terms take Newton's steps
together, which need only one factorisation.
"""

import numpy as np

from lapack_types cimport blas_int
from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, exp, fabs, log, sqrt
from libc.stdint cimport int64_t
from scipy.linalg cimport cython_blas as blas
from scipy.linalg cimport cython_lapack as lapack

from rpkrr._ext.loops cimport require
from rpkrr._ext.paths cimport HELD, REML, Path, Rule, best_lam, criterion

#: An eigenvalue below this share of the largest is rounding, and so is a ν below the second share
#: of the penalty that it was added to.
cdef double ROUNDING = 1e-12, UNSEEN = 1e-9
#: The rounds end once one gains less than this in F. A Newton's step that gains less than the
#: second figure leaves about its square, and is the last.
cdef double TOLERANCE = 5e-3, LAST_STEP = 0.05
#: Every term is searched again until a round gains less than this.
cdef double NEAR = 10.0
#: A term is in a bowl if F has this curvature in its log κ, and its own Newton's step is so short.
cdef double CURVED = 0.15, LONGEST = 1.5
#: Near this share of the degrees of freedom, only a search keeps to the limit on a fit's.
cdef double CROWDED = 0.7

cdef enum:
    MOST_ROUNDS = 30
    # Columns of workspace for LAPACK's blocked routines.
    BLOCK = 64


cdef class Choice:
    """The state of the search. Symmetric matrices are full, so that their order does not matter."""

    cdef const double[:, ::1] gram
    cdef const double[::1] cross
    cdef const int64_t[::1] starts, rules
    cdef double[::1] penalties, least
    cdef double rss, dof, copies, variance
    cdef blas_int size, terms
    # A⁻¹, b, P and F at the `penalties`.
    cdef double[:, ::1] inverse
    cdef double[::1] coef
    cdef double squares, value
    # F's derivatives in the log κ, the terms that take Newton's step, and the degrees of freedom.
    cdef double[::1] gradient, roughness, step
    cdef double[:, ::1] hessian, factor
    cdef int64_t[::1] stepping
    cdef double fitted
    # Room for one term's search.
    cdef double[::1] vectors, nu, along, ones, sides, scaled, work
    cdef blas_int[::1] integers

    def __init__(self, gram, cross, starts, rules, penalties, least, rss, dof, copies, variance):
        self.gram, self.cross, self.starts, self.rules = gram, cross, starts, rules
        self.penalties, self.least = np.array(penalties, float), np.array(least, float)
        self.rss, self.dof, self.copies, self.variance = rss, dof, copies, variance
        size, terms, widest = len(cross), len(rules), int(np.diff(starts).max())
        require(gram.shape == (size, size) and len(penalties) == len(least) == terms)
        require(len(starts) == terms + 1 and starts[0] == 0 and starts[terms] == size)
        require(np.diff(starts).min() > 0 and size < 2**15)
        self.size, self.terms = size, terms
        self.inverse, self.coef = np.empty((size, size)), np.empty(size)
        self.gradient, self.roughness, self.step = np.empty((3, terms))
        self.hessian, self.factor = np.empty((2, terms, terms))
        self.stepping = np.empty(terms, np.int64)
        self.vectors = np.empty(widest * widest)
        self.nu, self.along, self.ones = np.ones((3, widest))
        self.sides, self.scaled = np.empty((2, size * widest))
        self.work = np.empty(1 + (6 + BLOCK + 2 * widest) * widest)
        self.integers = np.empty(3 + 5 * widest, f"i{sizeof(blas_int)}")

    cdef void solve(self) noexcept nogil:
        """b and P, from A⁻¹."""
        cdef blas_int one = 1
        cdef double unit = 1.0, zero = 0.0
        cdef double *cross = <double *>&self.cross[0]
        blas.dgemv(b"N", &self.size, &self.size, &unit, &self.inverse[0, 0], &self.size, cross,
                   &one, &zero, &self.coef[0], &one)
        self.squares = self.rss - blas.ddot(&self.size, cross, &one, &self.coef[0], &one)

    cdef bint invert(self) noexcept nogil:
        """A⁻¹ and F; unless rounding has left G more negative than the penalties make up for."""
        cdef Py_ssize_t i, j, term
        cdef blas_int info = 0
        cdef double[:, ::1] a = self.inverse
        self.value = 0.0
        for term in range(self.terms):
            for i in range(self.starts[term], self.starts[term + 1]):
                for j in range(i, self.size):
                    a[i, j] = self.gram[i, j]
                a[i, i] += self.penalties[term]
                self.value -= log(self.penalties[term])
        lapack.dpotrf(b"L", &self.size, &a[0, 0], &self.size, &info)
        if info:
            return False
        for i in range(self.size):
            self.value += 2 * log(a[i, i])
        lapack.dpotri(b"L", &self.size, &a[0, 0], &self.size, &info)
        for i in range(self.size):
            for j in range(i):
                a[i, j] = a[j, i]
        self.solve()
        if self.variance:
            self.value += self.squares / self.variance
        else:
            self.value += max(self.dof - self.copies, 1.0) * log(max(self.squares, DBL_MIN))
        return True

    cdef double mixed_derivative(self, Py_ssize_t s, Py_ssize_t t, double precision) noexcept nogil:
        """−κₛκₜ (‖Vₛₜ‖² + 2 bₛᵀVₛₜbₜ × precision), for the block Vₛₜ of A⁻¹."""
        cdef Py_ssize_t i, j
        cdef double squares = 0.0, form = 0.0, row
        for i in range(self.starts[s], self.starts[s + 1]):
            row = 0.0
            for j in range(self.starts[t], self.starts[t + 1]):
                squares += self.inverse[i, j] * self.inverse[i, j]
                row += self.inverse[i, j] * self.coef[j]
            form += self.coef[i] * row
        return -self.penalties[s] * self.penalties[t] * (squares + 2 * form * precision)

    cdef void differentiate(self) noexcept nogil:
        """∂F/∂log κⱼ = κⱼ tr Vⱼⱼ − kⱼ + κⱼ‖bⱼ‖²/σ², where σ² is P/ν unless it is known."""
        cdef Py_ssize_t i, s, t
        cdef double unfitted, count, dof = max(self.dof - self.copies, 1.0)
        cdef double precision = 1 / (self.variance or max(self.squares, DBL_MIN) / dof)
        self.fitted = 0.0
        for s in range(self.terms):
            unfitted = self.roughness[s] = 0.0
            for i in range(self.starts[s], self.starts[s + 1]):
                unfitted += self.penalties[s] * self.inverse[i, i]
                self.roughness[s] += self.penalties[s] * self.coef[i] * self.coef[i] * precision
            count = self.starts[s + 1] - self.starts[s]
            self.gradient[s] = unfitted - count + self.roughness[s]
            self.fitted += count - unfitted
            for t in range(s + 1):
                self.hessian[s, t] = self.mixed_derivative(s, t, precision)
                if not self.variance:
                    self.hessian[s, t] -= self.roughness[s] * self.roughness[t] / dof
            self.hessian[s, s] += unfitted + self.roughness[s]

    cdef bint is_in_a_bowl(self, Py_ssize_t term) noexcept nogil:
        cdef double curvature = self.hessian[term, term]
        if self.rules[term] != REML or self.fitted > CROWDED * self.dof:
            return False
        if self.penalties[term] < exp(LONGEST) * self.least[term]:
            return False
        return curvature > CURVED and fabs(self.gradient[term]) < LONGEST * curvature

    cdef double newton(self, blas_int count) noexcept nogil:
        """Move the first so many `stepping` terms. Return the gain, or ∞ if there is no bowl."""
        cdef Py_ssize_t s, t
        cdef blas_int info = 0, one = 1
        cdef double gain = 0.0, longest = LONGEST
        for s in range(count):
            self.step[s] = -self.gradient[self.stepping[s]]
            for t in range(s + 1):
                self.factor[s, t] = self.hessian[self.stepping[s], self.stepping[t]]
        lapack.dposv(b"U", &count, &one, &self.factor[0, 0], &self.terms, &self.step[0],
                     &self.terms, &info)
        if info:
            return INFINITY
        for s in range(count):
            gain -= self.gradient[self.stepping[s]] * self.step[s] / 2
            longest = max(longest, fabs(self.step[s]))
        for s in range(count):
            self.penalties[self.stepping[s]] *= exp(self.step[s] * LONGEST / longest)
        return gain

    cdef Path path_of(self, Py_ssize_t term) noexcept nogil:
        """The fits at each penalty of one term, given the others'.

        The term's block of A⁻¹ is V diag(1/(ν + κ)) Vᵀ, where ν and V are the eigenvalues and the
        `vectors` of what the other terms leave of it. The path has those ν that are not rounding.
        """
        cdef Py_ssize_t i, j, start = self.starts[term]
        cdef blas_int width = self.starts[term + 1] - start, info = 0
        cdef blas_int room = self.work.shape[0], integers = self.integers.shape[0]
        cdef double penalty = self.penalties[term], coef
        cdef double *nu = &self.nu[0]
        cdef Path path = Path(0, nu, &self.ones[0], &self.along[0], self.squares, self.dof,
                              self.copies, self.variance)
        for i in range(width):
            for j in range(width):
                self.vectors[i * width + j] = self.inverse[start + i, start + j]
        lapack.dsyevd(b"V", b"L", &width, &self.vectors[0], &width, nu, &self.work[0], &room,
                      &self.integers[0], &integers, &info)
        for j in range(0 if info else width):
            nu[j] = max(1 / max(nu[j], ROUNDING * nu[width - 1]) - penalty, 0.0)
            if nu[j] > max(self.least[term] / 10, UNSEEN * penalty):
                coef = 0.0
                for i in range(width):
                    coef += self.coef[start + i] * self.vectors[j * width + i]
                self.along[j] = (coef * (nu[j] + penalty) / sqrt(nu[j])) ** 2
                path.outside -= self.along[j] * penalty / (nu[j] + penalty)
                path.size = j + 1
        path.outside = max(path.outside, 0.0)
        return path

    cdef void update(self, Py_ssize_t term, double after) noexcept nogil:
        """A⁻¹ at a term's new penalty, by Woodbury's identity. Its `path_of` must be the last."""
        cdef Py_ssize_t i, j, start = self.starts[term]
        cdef blas_int width = self.starts[term + 1] - start, size = self.size
        cdef double unit = 1.0, minus = -1.0, zero = 0.0, before = self.penalties[term], factor
        blas.dgemm(b"N", b"N", &size, &width, &width, &unit, &self.inverse[start, 0], &size,
                   &self.vectors[0], &width, &zero, &self.sides[0], &size)
        for j in range(width):
            factor = (after - before) * (self.nu[j] + before) / (self.nu[j] + after)
            for i in range(j * size, (j + 1) * size):
                self.scaled[i] = factor * self.sides[i]
        blas.dgemm(b"N", b"T", &size, &size, &width, &minus, &self.scaled[0], &size,
                   &self.sides[0], &size, &unit, &self.inverse[0, 0], &size)
        self.solve()

    cdef double search(self, Py_ssize_t term, bint is_last) noexcept nogil:
        """Move one term to its best penalty, and return the gain in F."""
        cdef Path path = self.path_of(term)
        if not path.size:
            return 0.0
        cdef double after = max(best_lam(&path, <Rule>self.rules[term]), self.least[term])
        cdef double gain = criterion(&path, REML, self.penalties[term])
        gain = fabs(gain - criterion(&path, REML, after))
        if not is_last and fabs(log(after / self.penalties[term])) > TOLERANCE:
            self.update(term, after)
        self.penalties[term] = after
        return gain

    cdef void run(self, bint everywhere) noexcept nogil:
        cdef Py_ssize_t term, _round
        cdef blas_int count
        cdef double searched, stepped, before = INFINITY
        for _round in range(MOST_ROUNDS):
            if not self.invert():
                for term in range(self.terms):
                    self.least[term] *= 100
                    if self.rules[term] != HELD:
                        self.penalties[term] = max(self.penalties[term], self.least[term])
                continue
            everywhere |= self.value > before + TOLERANCE
            before = self.value
            self.differentiate()
            count, searched, stepped = 0, 0.0, 0.0
            for term in range(self.terms):
                if not everywhere and self.is_in_a_bowl(term):
                    self.stepping[count] = term
                    count += 1
                elif self.rules[term] != HELD:
                    searched += self.search(term, term == self.terms - 1)
            if count and searched < 1:
                stepped = self.newton(count)
            if (searched < TOLERANCE and stepped < LAST_STEP) or (self.terms == 1 and not count):
                return
            everywhere = (everywhere and searched > NEAR) or stepped == INFINITY


def penalties(gram, cross, starts, rules, first, least, double rss, double dof, double copies,
              double variance, bint everywhere):
    """Return each term's κ, from the `first` ones. Its functions begin at its entry of `starts`.

    `rules` are from `paths.RULES`, and a `variance` of 0 is unknown. Unless it searches
    `everywhere`, a term that starts in a bowl stays in it.
    """
    cdef Choice choice = Choice(gram, cross, starts, rules, first, least, rss, dof, copies,
                                variance)
    with nogil:
        choice.run(everywhere)
    return np.asarray(choice.penalties)
