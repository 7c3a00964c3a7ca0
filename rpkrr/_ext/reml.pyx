"""The penalties that maximise a restricted likelihood, from the sums of one sweep.

The penalised functions have the Gram matrix G and the products c with the response, once the fixed
ones are fitted. Term j has kⱼ of them, and the penalty κⱼ. With A = G + diag(κ) and b = A⁻¹c, the
penalised sum of squares is P = rss − cᵀb, and the criterion is (Wood, 2011)

    F = log |A| − Σ kⱼ log κⱼ + ν log P,     or + P/σ² if σ² is known.

F may have several minima, and is flat where a term is all but absent. So a term is first *searched*
over its whole range, given the others. Once it lies in a bowl, all such terms take Newton's steps
together, which need only one factorisation. A curve of many knots is eliminated by its bands, and
moved in turn with the others.
"""

import numpy as np

from lapack_types cimport blas_int
from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, exp, fabs, log, sqrt
from libc.stdint cimport int64_t
from scipy.linalg cimport cython_blas as blas
from scipy.linalg cimport cython_lapack as lapack

from rpkrr._ext.bands cimport Bands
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

    cdef double misfit(self, double squares) noexcept nogil:
        """The term of F in P."""
        if self.variance:
            return squares / self.variance
        return max(self.dof - self.copies, 1.0) * log(max(squares, DBL_MIN))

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
        self.value += self.misfit(self.squares)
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
    cdef const double[:, ::1] dense
    cdef blas_int size, fixed
    cdef Py_ssize_t line
    cdef double least, most
    # What the curve leaves of `dense`, above the diagonal; and that of the others' own problem.
    cdef double[:, ::1] left, gram
    cdef double[::1] cross

    def __init__(self, Bands bands not None, dense, starts, rules, Py_ssize_t line, penalties,
                 least, double most, dof, copies, variance):
        count = starts[len(rules)]
        gram, cross = np.zeros((count, count)), np.zeros(count)
        self.others = Choice(gram, cross, starts, rules, penalties, least, 0.0, dof, copies,
                             variance)
        self.bands, self.dense, self.gram, self.cross = bands, dense, gram, cross
        self.size, self.fixed = len(dense), len(dense) - count - 1
        require(dense.shape == (bands.half.columns,) * 2 and self.fixed > 0)
        require(0 <= line < len(rules) and rules[line] == HELD)
        self.line, self.least, self.most = line, log(least[line]), log(most)
        self.left = np.empty_like(dense)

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
            self.cross[i] = self.left[fixed + i, self.size - 1]
            for j in range(i, rest - 1):
                self.gram[i, j] = self.left[fixed + i, fixed + j]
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


def penalties_by_bands(bands, dense, starts, rules, line, first, least, double most, double dof,
                       double copies, double variance, bint everywhere):
    """Return `penalties` by `CurveFirst`, or None if rounding defeats that. The curve's κ is at
    `most` so large."""
    cdef CurveFirst choice = CurveFirst(bands, dense, starts, rules, line, first, least, most, dof,
                                        copies, variance)
    cdef bint is_found
    with nogil:
        is_found = choice.run(everywhere)
    return np.asarray(choice.others.penalties) if is_found else None


def penalties(gram, cross, starts, rules, first, least, double rss, double dof, double copies,
              double variance, bint everywhere):
    """Return each term's κ, from the `first` ones. Its functions begin at its entry of `starts`.

    `rules` are from `paths.RULES`, and a `variance` of 0 is unknown. Unless it searches
    `everywhere`, a term that starts in a bowl stays in it, and one at rest stays so.
    """
    cdef Choice choice = Choice(gram, cross, starts, rules, first, least, rss, dof, copies,
                                variance)
    with nogil:
        choice.run(everywhere)
    return np.asarray(choice.penalties)
