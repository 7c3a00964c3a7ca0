"""The penalties that maximise a restricted likelihood, from the sums of one sweep.

The penalised functions have the Gram matrix G and the products c with the response, once the fixed
ones are fitted. Term j has kⱼ of them, and the penalty κⱼ. With A = G + diag(κ) and b = A⁻¹c, the
penalised sum of squares is P = rss − cᵀb, and the criterion is (Wood, 2011)

    F = log |A| − Σ kⱼ log κⱼ + ν log P,     or + P/σ² if σ² is known.

F may have several minima, and is flat where a term is all but absent. So a term is first *searched*
over its whole range, given the others. Once it lies in a bowl, all such terms take Newton's steps
together, which need only one factorisation. A curve of many knots is eliminated by its bands, and
moved in turn with the others. A lone term needs only the eigenvalues of G, for all its responses.
"""

import numpy as np

from lapack_types cimport blas_int
from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, exp, fabs, log, sqrt
from libc.stdint cimport int64_t
from scipy.linalg cimport cython_blas as blas
from scipy.linalg cimport cython_lapack as lapack

from rpkrr._ext.bands cimport Bands
from rpkrr._ext.dense cimport (
    NEITHER, SECOND, Arena, Matrix, add_product, dot, eigenvalues, product, require, row,
)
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
#: A term is at rest if it has fewer degrees of freedom than this, and would have fewer still.
cdef double IDLE = 0.05
#: A banded curve's log κ is searched in steps of the first figure, each of which doubles its
#: degrees of freedom. The second is the step of its finite differences.
cdef double STRIDE = 3.0, NUDGE = 0.1

cdef enum:
    MOST_ROUNDS = 30
    # F rises in more rounds than this only if it is mostly rounding, as where y has no noise.
    MOST_SETBACKS = 4
    # Columns of workspace for LAPACK's blocked routines.
    BLOCK = 64


cdef class Reduced:
    """G; and c and rss for each response, which has a row of `cross`.

    They come from the `whole` Gram matrix, whose first functions are fixed, and the responses'
    `products` with its functions. The fixed ones times `to_fixed` are orthonormal. In that basis
    the penalised ones have the coordinates `overlap`, and the responses have those `explained`.
    """

    cdef Arena arena
    cdef Matrix *whole
    cdef Matrix *to_fixed
    cdef Matrix *products
    cdef double *squares
    cdef Py_ssize_t size, count
    cdef Matrix *overlap
    cdef Matrix *explained
    cdef Matrix *gram
    cdef Matrix *cross
    cdef double *rss

    def __init__(self, whole, to_fixed, products, squares):
        self.arena, self.size, self.count = Arena(), len(whole) - len(to_fixed), len(squares)
        require(0 < self.size < 2**15 and self.count > 0)
        self.whole = self.arena.matrix(whole, len(whole), len(whole))
        self.to_fixed = self.arena.matrix(to_fixed, -1, -1)
        self.products = self.arena.matrix(products, self.count, len(whole))
        self.squares = self.arena.vector(squares, self.count)

    cdef Matrix *in_fixed(self, const Matrix *products) except NULL nogil:
        """Coordinates in the orthonormal basis, from a row of products with the functions."""
        cdef Matrix *with_fixed = self.arena.columns(products, 0, self.to_fixed.rows)
        return product(self.arena, with_fixed, self.to_fixed, NEITHER)

    cdef int find(self) except -1 nogil:
        cdef Py_ssize_t i, fixed = self.to_fixed.rows, end = self.whole.rows
        cdef const double *own
        self.overlap = self.in_fixed(self.arena.rows(self.whole, fixed, end))
        self.explained = self.in_fixed(self.products)
        self.gram = self.arena.corner(self.whole, fixed, end)
        add_product(self.gram, -1.0, self.overlap, self.overlap, SECOND)
        self.cross = self.arena.columns(self.products, fixed, end)
        add_product(self.cross, -1.0, self.explained, self.overlap, SECOND)
        self.rss = self.arena.numbers(self.count)
        for i in range(self.count):
            own = row(self.explained, i)
            self.rss[i] = self.squares[i] - dot(own, own, self.explained.columns)
        return 0

    cdef int choose_lone(self, Rule rule, double least, double dof, double variance,
                         double *penalties) except -1 nogil:
        """Each response's best κ, if G is of one term. They stay if that is all rounding."""
        cdef Py_ssize_t i, j, last = self.size - 1
        cdef double *ascending = eigenvalues(self.arena, self.gram, True)
        cdef Matrix *along = product(self.arena, self.cross, self.gram, SECOND)
        cdef double *nu = self.arena.numbers(self.size)
        cdef double *ones = self.arena.numbers(self.size)
        cdef double *squares = self.arena.numbers(self.size)
        cdef Path path = Path(0, nu, ones, squares, 0.0, dof, variance)
        while path.size < self.size and ascending[last - path.size] > least / 10:
            nu[path.size], ones[path.size] = ascending[last - path.size], 1.0
            path.size += 1
        for i in range(self.count if path.size else 0):
            path.outside = self.rss[i]
            for j in range(path.size):
                squares[j] = row(along, i)[last - j] ** 2 / nu[j]
                path.outside -= squares[j]
            path.outside = max(path.outside, 0.0)
            penalties[i] = max(best_lam(&path, rule), least)
        return 0


cdef class Choice:
    """The state of the search. Symmetric matrices are full, so that their order does not matter."""

    cdef const Matrix *gram
    cdef double *cross
    cdef const int64_t[::1] starts, rules
    cdef double[::1] penalties, least
    cdef double rss, dof, variance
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

    def __init__(self, starts, rules, penalties, least, dof, variance):
        """The caller sets `gram`, `cross` and `rss` before a `run`."""
        self.starts, self.rules, self.dof, self.variance = starts, rules, dof, variance
        self.penalties, self.least = np.array(penalties, float), np.array(least, float)
        size, terms, widest = starts[len(rules)], len(rules), int(np.diff(starts).max())
        require(len(penalties) == len(least) == terms == len(starts) - 1)
        require(starts[0] == 0 and np.diff(starts).min() > 0 and dof >= 1)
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
        cdef double *cross = self.cross
        blas.dgemv(b"N", &self.size, &self.size, &unit, &self.inverse[0, 0], &self.size, cross,
                   &one, &zero, &self.coef[0], &one)
        self.squares = self.rss - blas.ddot(&self.size, cross, &one, &self.coef[0], &one)

    cdef double misfit(self, double squares) noexcept nogil:
        """The term of F in P."""
        if self.variance:
            return squares / self.variance
        return self.dof * log(max(squares, DBL_MIN))

    cdef bint invert(self) noexcept nogil:
        """A⁻¹ and F; unless rounding has left G more negative than the penalties make up for."""
        cdef Py_ssize_t i, j, term
        cdef blas_int info = 0
        cdef double[:, ::1] a = self.inverse
        self.value = 0.0
        for term in range(self.terms):
            for i in range(self.starts[term], self.starts[term + 1]):
                for j in range(i, self.size):
                    a[i, j] = row(self.gram, i)[j]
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
        self.value += self.misfit(self.squares)
        return True

    cdef double mixed_derivative(self, Py_ssize_t s, Py_ssize_t t, double precision) noexcept nogil:
        """−κₛκₜ (‖Vₛₜ‖² + 2 bₛᵀVₛₜbₜ × precision), for the block Vₛₜ of A⁻¹."""
        cdef Py_ssize_t i, j
        cdef double squares = 0.0, form = 0.0, entry
        for i in range(self.starts[s], self.starts[s + 1]):
            entry = 0.0
            for j in range(self.starts[t], self.starts[t + 1]):
                squares += self.inverse[i, j] * self.inverse[i, j]
                entry += self.inverse[i, j] * self.coef[j]
            form += self.coef[i] * entry
        return -self.penalties[s] * self.penalties[t] * (squares + 2 * form * precision)

    cdef void differentiate(self) noexcept nogil:
        """∂F/∂log κⱼ = κⱼ tr Vⱼⱼ − kⱼ + κⱼ‖bⱼ‖²/σ², where σ² is P/ν unless it is known."""
        cdef Py_ssize_t i, s, t
        cdef double unfitted, count, dof = self.dof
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

    cdef bint is_at_rest(self, Py_ssize_t term) noexcept nogil:
        """The gradient is the term's roughness less its degrees of freedom."""
        cdef double fitted = self.roughness[term] - self.gradient[term]
        return self.rules[term] == REML and self.gradient[term] < 0 and fitted < IDLE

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
                              self.variance)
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
        cdef Py_ssize_t term, _round, setbacks = 0
        cdef blas_int count
        cdef double searched, stepped, before = INFINITY
        for _round in range(MOST_ROUNDS):
            if not self.invert():
                for term in range(self.terms):
                    self.least[term] *= 100
                    if self.rules[term] != HELD:
                        self.penalties[term] = max(self.penalties[term], self.least[term])
                continue
            if self.value > before + TOLERANCE:
                everywhere, setbacks = True, setbacks + 1
            if setbacks > MOST_SETBACKS:
                return
            before = self.value
            self.differentiate()
            count, searched, stepped = 0, 0.0, 0.0
            for term in range(self.terms):
                if not everywhere and self.is_in_a_bowl(term):
                    self.stepping[count] = term
                    count += 1
                elif self.rules[term] != HELD and (everywhere or not self.is_at_rest(term)):
                    searched += self.search(term, term == self.terms - 1)
            if count and searched < 1:
                stepped = self.newton(count)
            if (searched < TOLERANCE and stepped < LAST_STEP) or (self.terms == 1 and not count):
                return
            everywhere = (everywhere and searched > NEAR) or stepped == INFINITY


cdef class CurveFirst:
    """The same search beside a curve with `bands`, whose products are with the columns of `dense`.

    Those are some orthonormal `fixed` functions, the functions of the `others`, and the response.
    The curve's own line is the term of the `others` at the place `line`, and shares its κ.
    """

    cdef Bands bands
    cdef Choice others
    cdef blas_int size, fixed
    cdef Py_ssize_t line
    cdef double least, most
    cdef const double[::1] with_response
    # What the curve leaves of `dense`, above the diagonal; and that of the others' own problem.
    cdef double[:, ::1] dense, left
    cdef Matrix *gram

    def __init__(self, Reduced reduced not None, curve, starts, rules, penalties, least, dof,
                 variance):
        self.line, self.bands, self.with_response, most = curve
        require(self.bands is not None and 0 <= self.line < len(rules))
        require(starts[self.line + 1] - starts[self.line] == self.bands.size + 1)
        require(self.bands.products.columns == reduced.whole.rows - self.bands.size)
        require(len(self.with_response) == self.bands.size and reduced.to_fixed.columns > 0)
        starts, rules = starts.copy(), rules.copy()
        starts[self.line + 1:] -= self.bands.size
        rules[self.line] = HELD
        self.others = Choice(starts, rules, penalties, least, dof, variance)
        self.fixed = reduced.to_fixed.columns
        self.size = self.fixed + self.others.size + 1
        self.least, self.most = log(least[self.line]), log(most)
        self.dense, self.left = np.eye(self.size), np.empty((self.size, self.size))
        self.others.gram = self.gram = self.bands.arena.cleared(self.others.size, self.others.size)
        self.others.cross = self.bands.arena.zeros(self.others.size)

    cdef Py_ssize_t place(self, Py_ssize_t other) noexcept nogil:
        """That of one of the others' functions, among all the penalised ones."""
        return other + self.bands.size * (other > self.others.starts[self.line])

    cdef int arrange(self, Reduced reduced) except -1 nogil:
        """Find `dense` and the bands' products. The last two parts are less their fixed fit."""
        cdef Py_ssize_t i, j, fixed = self.fixed, count = self.others.size, last = self.size - 1
        cdef Matrix *coordinates = reduced.arena.empty(count + 1, fixed)
        for i in range(count):
            for j in range(fixed):
                row(coordinates, i)[j] = row(reduced.overlap, self.place(i))[j]
            for j in range(count):
                self.dense[fixed + i, fixed + j] = row(reduced.gram, self.place(i))[self.place(j)]
            self.dense[fixed + i, last] = reduced.cross.at[self.place(i)]
            self.dense[last, fixed + i] = self.dense[fixed + i, last]
        for j in range(fixed):
            row(coordinates, count)[j] = reduced.explained.at[j]
        self.dense[last, last] = reduced.rss[0]

        cdef const Matrix *whole = self.bands.products
        cdef Matrix *with_fixed = reduced.in_fixed(whole)
        cdef Matrix *fitted = product(reduced.arena, with_fixed, coordinates, SECOND)
        cdef Matrix *products = self.bands.arena.empty(whole.rows, self.size)
        for i in range(whole.rows):
            for j in range(fixed):
                row(products, i)[j] = row(with_fixed, i)[j]
            for j in range(count):
                row(products, i)[fixed + j] = (
                    row(whole, i)[reduced.to_fixed.rows + j] - row(fitted, i)[j]
                )
            row(products, i)[last] = self.with_response[i] - row(fitted, i)[count]
        self.bands.products = products
        self.bands.half = self.bands.arena.empty(whole.rows, self.size)
        return 0

    cdef double eliminate(self, double penalty) noexcept nogil:
        """Find `left`, and return the log determinant of the bands."""
        cdef double minus = -1.0, unit = 1.0, log_determinant = self.bands.factorise(penalty)
        cdef blas_int splines = self.bands.size
        if log_determinant < INFINITY:
            self.bands.solve()
            self.left[:, :] = self.dense
            blas.dsyrk(b"L", b"N", &self.size, &splines, &minus, self.bands.half.at, &self.size,
                       &unit, &self.left[0, 0], &self.size)
        return log_determinant

    cdef double value(self, double log_penalty) noexcept nogil:
        """F at the curve's log κ, less a constant; or ∞, where rounding leaves it undefined."""
        cdef Py_ssize_t i, term, last = self.size - 1
        cdef blas_int info = 0
        cdef double value = self.eliminate(exp(log_penalty)) - (self.bands.size + 1) * log_penalty
        if value == INFINITY:
            return value
        self.others.penalties[self.line] = exp(log_penalty)
        for term in range(self.others.terms):
            for i in range(self.others.starts[term], self.others.starts[term + 1]):
                self.left[self.fixed + i, self.fixed + i] += self.others.penalties[term]
        lapack.dpotrf(b"L", &self.size, &self.left[0, 0], &self.size, &info)
        if info:
            return INFINITY
        for i in range(last):
            value += 2 * log(self.left[i, i])
        return value + self.others.misfit(self.left[last, last] ** 2)

    cdef bint reduce(self) noexcept nogil:
        """Give the others what the curve and the fixed functions leave of their problem."""
        cdef Py_ssize_t i, j
        cdef blas_int info = 0, fixed = self.fixed, rest = self.size - self.fixed
        cdef double minus = -1.0, unit = 1.0
        self.eliminate(self.others.penalties[self.line])
        lapack.dpotrf(b"L", &fixed, &self.left[0, 0], &self.size, &info)
        if info:
            return False
        blas.dtrsm(b"R", b"L", b"T", b"N", &rest, &fixed, &unit, &self.left[0, 0], &self.size,
                   &self.left[0, fixed], &self.size)
        blas.dsyrk(b"L", b"N", &rest, &fixed, &minus, &self.left[0, fixed], &self.size, &unit,
                   &self.left[fixed, fixed], &self.size)
        for i in range(rest - 1):
            self.others.cross[i] = self.left[fixed + i, self.size - 1]
            for j in range(i, rest - 1):
                row(self.gram, i)[j] = self.left[fixed + i, fixed + j]
        self.others.rss = self.left[self.size - 1, self.size - 1]
        return True

    cdef double move(self, bint everywhere) noexcept nogil:
        """Move the curve to its best penalty, and return the gain in F."""
        cdef double at = min(max(log(self.others.penalties[self.line]), self.least), self.most)
        cdef double first = self.value(at), best = first, trial = self.most, value
        cdef double below, above, curvature, step, gain
        while everywhere and trial > self.least:
            value = self.value(trial)
            if value < best:
                at, best = trial, value
            trial -= STRIDE
        for _round in range(MOST_ROUNDS):
            below, above = self.value(at - NUDGE), self.value(at + NUDGE)
            if not below + best + above < INFINITY:
                break
            curvature = max(below + above - 2 * best, DBL_MIN)
            step = min(max(NUDGE * (below - above) / (2 * curvature), -LONGEST), LONGEST)
            step = min(max(at + step, self.least), self.most) - at
            gain = step * ((below - above) - curvature * step / NUDGE) / (2 * NUDGE)
            if gain < LAST_STEP and fabs(step) < LONGEST:
                at, best = at + step, best - gain
                break
            value = self.value(at + step)
            while value > best and fabs(step) > NUDGE:
                step /= 2
                value = self.value(at + step)
            if not value < best - TOLERANCE:
                break
            at, best = at + step, value
        self.others.penalties[self.line] = exp(at)
        return first - best if best < INFINITY else -INFINITY

    cdef bint run(self, bint everywhere) noexcept nogil:
        """Return whether F was defined."""
        cdef Py_ssize_t _round
        cdef double gain = self.move(everywhere)
        for _round in range(MOST_ROUNDS if self.others.terms > 1 else 0):
            if gain == -INFINITY or not self.reduce():
                return False
            self.others.run(everywhere)
            gain = self.move(everywhere and gain > NEAR)
            everywhere = everywhere and gain > NEAR
            if gain < LAST_STEP:
                break
        return gain > -INFINITY


def penalties(Reduced reduced not None, starts, rules, first, least, double dof, double variance,
              bint everywhere, curve=None):
    """Return each term's κ, from the `first` ones. Its functions begin at its entry of `starts`.

    `rules` are from `paths.RULES`, and a `variance` of 0 is unknown. Unless it searches
    `everywhere`, a term that starts in a bowl stays in it, and one at rest stays so. The result has
    a row for each response, of which only a lone term's full search may have several.

    A `curve` is a term's place, its `Bands` with all the other functions, their products with the
    response, and its greatest κ. The dense search serves if rounding defeats the bands.
    """
    cdef Choice choice = Choice(starts, rules, first, least, dof, variance)
    cdef CurveFirst by_bands = None
    cdef bint is_lone = choice.terms == 1 and everywhere and rules[0] != HELD
    require(choice.size == reduced.size and (reduced.count == 1 or (is_lone and curve is None)))
    if curve is not None:
        by_bands = CurveFirst(reduced, curve, starts, rules, first, least, dof, variance)
    result = np.tile(choice.penalties, (reduced.count, 1))
    cdef double[:, ::1] found = result
    cdef bint is_found = False
    with nogil:
        reduced.find()
        if by_bands is not None:
            by_bands.arrange(reduced)
            is_found = by_bands.run(everywhere)
        if is_found:
            found[0, :] = by_bands.others.penalties
        elif is_lone:
            reduced.choose_lone(<Rule>choice.rules[0], choice.least[0], dof, variance, &found[0, 0])
        else:
            choice.gram, choice.cross, choice.rss = reduced.gram, reduced.cross.at, reduced.rss[0]
            choice.run(everywhere)
            found[0, :] = choice.penalties
    return result
