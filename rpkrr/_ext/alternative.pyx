"""From a null's sums to its tested kernels' scores, candidates and smooth, without the GIL.

`rpkrr/_inference/alternative.py` says what comes out. B holds the bases of all the tested terms,
H is the null's hat matrix, and the scores z of all the kernels stand end to end.
"""

from libc.math cimport INFINITY, ceil, exp, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from rpkrr._ext cimport paths, spectra
from rpkrr._ext.dense cimport (
    FIRST,
    NEITHER,
    SECOND,
    Arena,
    Matrix,
    Pivoted,
    add_product,
    congruent,
    divide_by_root,
    dot,
    exported,
    exported_integers,
    exported_vector,
    pivoted,
    product,
    require,
    row,
)
from rpkrr._ext.paths cimport REML, Ends, Path
from rpkrr._ext.search cimport Tried
from rpkrr._ext.spectra cimport Ridge, Spectrum

#: A null's curves are smoother than their light penalties suppose, by a factor of 16 if REML is
#: right. Their squared bias is taken at this share of what the penalties imply, which leaves a
#: margin for kinks and steps. studies/questions.py checks it.
cdef double BIAS = 0.25
BIAS_SHARE = BIAS
#: A function that the others all but hold adds nothing to the distance, and much rounding.
cdef double REDUNDANT = 1e-6
#: A signal that explains this share fills a sandwich, whose p-values then rank no component.
cdef double SWOLLEN = 0.25

# The scan's constants trade power among shapes, never size. studies/power.py checks them.
#: Each λ of the scan has at most this many times the degrees of freedom of the one before.
cdef double SCAN_RATIO = 2.0
#: The scan ends at this share of the sketch's degrees of freedom. That costs no power, and keeps it
#: from the least directions, which on a skewed column are partly rounding.
cdef double SCAN_SHARE = 0.75
#: The smoothest λ has prior 1 and the others this, since a plain trend is the commonest signal.
cdef double ROUGH_PRIOR = 0.5

cdef enum:
    # The degrees of freedom are found at so many λ, and interpolated.
    GRID = 96
    # They double from one candidate to the next, so no kernel has more.
    MOST_CANDIDATES = 64


cdef double statistic_dof(const Spectrum *spectrum, const Matrix *covariance, double lam,
                          double *d) noexcept nogil:
    """Satterthwaite's tr(DC)² / tr((DC)²), for D = (μ / (μ + λ))² and z's covariance C."""
    cdef Py_ssize_t i, j
    cdef double first = 0.0, second = 0.0
    for j in range(spectrum.size):
        d[j] = (spectrum.mu[j] / (spectrum.mu[j] + lam)) ** 2
        first += d[j] * max(row(covariance, j)[j], 0.0)
        second += (d[j] * row(covariance, j)[j]) ** 2
        for i in range(j if spectrum.axes.rows else 0):
            second += 2 * d[i] * d[j] * row(covariance, j)[i] ** 2
    return first * first / second


cdef Py_ssize_t scan(Arena arena, Component *one, double dof, double seen,
                     double *lams) except -1 nogil:
    """Write λ whose statistics have evenly spaced log degrees of freedom, and count them.

    Those of no more than have been `seen` are left out, but for the roughest.
    """
    cdef Py_ssize_t i, k, steps = 0, count = not seen
    cdef const Spectrum *spectrum = one.spectrum
    cdef double *work = arena.numbers(spectrum.size)
    for i in range(spectrum.size):
        work[i] = max(row(one.covariance, i)[i], 0.0)
    cdef Path path = Path(spectrum.size, spectrum.mu, work, NULL, 0.0, dof, 0.0)
    cdef Ends ends = paths.ends(&path)
    cdef double first = ends.smoothest / 10  # Above this λ the statistic changes only in scale.
    cdef double step = log(min(ends.roughest, first) / first) / (GRID - 1), target
    lams[0] = first
    cdef double[GRID] logs
    for k in range(GRID):
        logs[k] = log(statistic_dof(spectrum, one.covariance, first * exp(k * step), work))
        logs[k] = max(logs[k], logs[max(k - 1, 0)])
    # Stop just short of where they level off, so that they can be inverted.
    cdef double span = min(log(SCAN_SHARE * spectrum.rank), logs[GRID - 1] - 0.01) - logs[0]
    if span >= 0.1:  # Else every λ gives much the same statistic.
        steps = <Py_ssize_t>min(ceil(span / log(SCAN_RATIO)), MOST_CANDIDATES - 1)
    k, one.reach = 0, exp(logs[0] + (span if steps else 0.0))
    for i in range(1, steps + 1):
        target = logs[0] + i * (span / steps)
        while k + 2 < GRID and logs[k + 1] <= target:
            k += 1
        if i == steps or exp(target) > seen:
            lams[count] = first * exp(step * (k + (target - logs[k]) / (logs[k + 1] - logs[k])))
            count += 1
    return max(count, 1)


cdef inline Combination unit_functions(const Component *one) noexcept nogil:
    """Those of its ridge that have unit length."""
    return Combination(one.start, one.stop, one.spectrum.rank, one.to_unit)


cdef Matrix *combined(Arena arena, const Matrix *matrix, const Combination *own) except NULL nogil:
    """From a column for each score to a column for each of some combinations."""
    cdef Matrix *some = arena.columns(matrix, own.start, own.stop)
    return some if own.matrix == NULL else product(arena, some, own.matrix, NEITHER)


cdef int require_tried(Tested tested, const Tried *tried) except -1 nogil:
    """That these are candidates of its scores."""
    cdef Py_ssize_t j
    require(tried.coefficients.columns == tested.size)
    for j in range(tried.coefficients.rows):
        require(0 <= tried.components[j] < tested.count)
    return 0


cdef class Tested:
    """The `kernels` of some `components`, `beside` a null whose noise may have a known `variance`.

    So many rows may be `copies` of one, with the same noise.
    A distance is `measured`, or not; and the components are `graded` if they are of one curve.
    A coarser test may have `seen` the statistics of up to so many degrees of freedom.
    `refusal` makes the error that is raised if the null leaves nothing of the first kernel.
    """

    def __init__(self, beside, kernels, components, double variance, double copies, bint measured,
                 bint graded, double seen, refusal):
        cdef Py_ssize_t j
        self.variance, self.measured, self.graded = variance, measured, graded
        self.copies, self.seen, self.refusal = copies, seen, refusal
        self.arena, self.count = Arena(), len(kernels)
        require(self.count == len(components) > 0)
        self.null = spectra.null_of(self.arena, beside)
        self.components = <Component *>self.arena.take(self.count * sizeof(Component))
        for j in range(self.count):
            self.components[j].kernel = spectra.kernel_of(self.arena, self.null, kernels[j])
            self.components[j].prior = components[j].prior
            self.components[j].classical = components[j].classical

    cdef int decompose(self, Component *one) except -1 nogil:
        """Its spectrum, less the directions that the null absorbs; and its smooth by REML."""
        cdef Py_ssize_t i, j
        cdef Spectrum *spectrum = spectra.spectrum_of(self.arena, self.null, &one.kernel)
        one.spectrum, one.ridge, one.to_unit, one.reach = spectrum, NULL, NULL, INFINITY
        one.start = self.size
        one.stop = self.size = self.size + spectrum.size
        one.functions = self.arena.transposed(spectrum.functions)
        one.functions = spectra.powered(self.arena, spectrum, 0.0, one.functions)
        one.covariance = self.arena.identity(spectrum.size)
        one.covariance = spectra.powered(self.arena, spectrum, 1.0, one.covariance)
        if not spectrum.rank:
            return 0
        one.ridge = spectra.ridge_of(self.arena, spectrum, self.null.rss, self.null.dof, REML, NULL,
                                     self.variance, self.copies)
        if spectrum.axes.rows:
            one.to_unit = self.arena.columns(one.ridge.rotation, 0, spectrum.rank)
            for i in range(spectrum.size):
                for j in range(spectrum.rank):
                    row(one.to_unit, i)[j] /= sqrt(one.ridge.nu[j])
        return 0

    cdef Matrix *with_functions(self, const Matrix *of_basis) except NULL nogil:
        """From a row for each column of B to a row for each score."""
        cdef Py_ssize_t j
        cdef const Component *one
        cdef Matrix *found = self.arena.cleared(self.size, of_basis.columns)
        for j in range(self.count):
            one = &self.components[j]
            add_product(self.arena.rows(found, one.start, one.stop), 1.0, one.functions,
                        self.arena.rows(of_basis, one.kernel.start, one.kernel.stop), NEITHER)
        return found

    cdef int join(self) except -1 nogil:
        """z, and its functions (I − H)U."""
        cdef Py_ssize_t i, j, k
        cdef const Component *one
        self.z = self.with_functions(self.null.cross)
        self.rough = self.with_functions(self.null.rough)
        self.functions = self.with_functions(self.null.explained)
        for i in range(self.size * self.functions.columns):
            self.functions.at[i] = -self.functions.at[i]
        for j in range(self.count):
            one = &self.components[j]
            for i in range(one.functions.rows):
                for k in range(one.functions.columns):
                    row(self.functions, one.start + i)[one.kernel.place + k] += (
                        row(one.functions, i)[k]
                    )
        return 0

    cdef int find_covariance(self) except -1 nogil:
        """Under penalties Uᵀ(I − H)U is the noise's Uᵀ(I − H)²U, plus UᵀH(I − H)U for the bias."""
        cdef Py_ssize_t i, j
        cdef const Component *one
        cdef Matrix *in_null
        self.overlaps = self.components[0].covariance
        if self.count > 1:
            in_null = self.with_functions(self.null.in_null)
            self.overlaps = self.arena.transposed(self.with_functions(self.null.gram))
            self.overlaps = self.with_functions(self.overlaps)
            add_product(self.overlaps, -1.0, in_null, in_null, SECOND)
            for i in range(self.size):
                for j in range(i):
                    row(self.overlaps, j)[i] = row(self.overlaps, i)[j]
            for j in range(self.count):
                one = &self.components[j]
                for i in range(one.spectrum.size):
                    memcpy(row(self.overlaps, one.start + i) + one.start, row(one.covariance, i),
                           one.spectrum.size * sizeof(double))
        self.covariance = self.arena.copy(self.overlaps)
        return add_product(self.covariance, BIAS - 1, self.rough, self.rough, SECOND)

    cdef int list_candidates(self) except -1 nogil:
        """A classical component has λ = 0, where the statistic is the sum of squares explained."""
        cdef Py_ssize_t i, j, count, total = 0, room = MOST_CANDIDATES * self.count
        cdef Component *one
        cdef double greatest = 0.0
        self.lams, self.priors = self.arena.zeros(room), self.arena.numbers(room)
        self.owners = <int64_t *>self.arena.take(room * sizeof(int64_t))
        for j in range(self.count):
            one = &self.components[j]
            if one.ridge == NULL:
                continue
            count = 1
            if not one.classical:
                count = scan(self.arena, one, self.null.dof, self.seen, self.lams + total)
            for i in range(count):
                self.priors[total + i] = one.prior * (ROUGH_PRIOR if i and not self.seen else 1.0)
                self.owners[total + i] = j
            greatest = max(greatest, one.prior)
            total += count
        self.shrinkages = self.arena.cleared(total, self.size)
        for j in range(total):
            one = &self.components[self.owners[j]]
            self.priors[j] /= greatest
            for i in range(one.spectrum.size):
                row(self.shrinkages, j)[one.start + i] = 1.0 if one.classical else (
                    one.spectrum.mu[i] / (one.spectrum.mu[i] + self.lams[j])
                )
        cdef Matrix *coefficients = self.arena.copy(self.shrinkages)
        for i in range(total * self.size):
            coefficients.at[i] *= coefficients.at[i]
        self.scan = Tried(coefficients, self.priors, self.owners)
        return 0

    cdef int smooth(self) except -1 nogil:
        """For each response, the ridge that has the greatest restricted likelihood."""
        cdef Py_ssize_t i, j, r, responses = self.z.columns
        cdef const Component *one
        cdef Matrix *own
        cdef double before, spent, after
        cdef Matrix *in_z = self.arena.cleared(self.size, responses)
        self.likeliest = <int64_t *>self.arena.take(responses * sizeof(int64_t))
        self.figures = self.arena.empty(EXPLAINED + 1, responses)
        for r in range(responses):
            one, self.likeliest[r] = self.components, 0
            for j in range(1, self.count):
                if self.components[j].ridge == NULL:
                    continue
                if self.components[j].ridge.deviance[r] < one.ridge.deviance[r]:
                    one, self.likeliest[r] = &self.components[j], j
            row(self.figures, RSS)[r] = one.ridge.rss[r]
            row(self.figures, DOF)[r] = one.ridge.dof[r]
            row(self.figures, SATURATION)[r] = (
                (self.null.dof - one.ridge.dof[r]) / one.spectrum.rank
            )
            before = self.null.rss[r] / self.null.dof
            spent = self.copies * (self.null.dof - one.ridge.dof[r])
            after = one.ridge.rss[r] / max(self.null.dof - spent, 1.0)
            row(self.figures, EXPLAINED)[r] = 1 - after / before if after < before else 0.0
        for j in range(self.count):
            one = &self.components[j]
            if one.ridge != NULL:
                own = product(self.arena, one.ridge.rotation, one.ridge.coef, NEITHER)
                for i in range(own.rows):
                    for r in range(responses):
                        row(in_z, one.start + i)[r] = row(own, i)[r] * (self.likeliest[r] == j)
        self.coef = product(self.arena, self.functions, in_z, FIRST)
        return 0

    cdef Matrix *to_units(self) except NULL nogil:
        """Each ridge's `to_unit`, in its own rows and columns."""
        cdef Py_ssize_t i, j, k
        cdef const Component *one
        cdef Matrix *found = self.arena.identity(self.size)
        for j in range(self.count):
            one = &self.components[j]
            for i in range(one.spectrum.size if one.spectrum.axes.rows else 0):
                for k in range(one.spectrum.size):
                    row(found, one.start + i)[one.start + k] = (
                        row(one.to_unit, i)[k] if k < one.spectrum.rank else 0.0
                    )
        return found

    cdef int find_orthonormal(self) except -1 nogil:
        """A basis of what the null leaves of all the tested terms. One curve's is its first's."""
        cdef Py_ssize_t i, j
        if self.graded or self.ridges == 1:
            self.orthonormal = unit_functions(self.components)
            return 0
        cdef Matrix *to_units = NULL
        cdef const Matrix *gram = self.overlaps
        for j in range(self.count):
            if self.components[j].spectrum.axes.rows and to_units == NULL:
                to_units = self.to_units()
                gram = congruent(self.arena, gram, to_units)
        cdef Pivoted *factor = pivoted(self.arena, gram, REDUNDANT)
        cdef Matrix *kept = self.arena.identity(factor.lower.columns)
        cdef Matrix *found = self.arena.cleared(self.size, kept.rows)
        divide_by_root(factor, kept.rows, kept)
        for i in range(kept.rows):
            memcpy(row(found, factor.order[i]), row(kept, i), kept.columns * sizeof(double))
        if to_units != NULL:
            found = product(self.arena, to_units, found, NEITHER)
        self.orthonormal = Combination(0, self.size, found.columns, found)
        return 0

    cdef int find(self) except -1 nogil:
        """All that does not need the rows, once. Threads may share it from then on."""
        cdef Py_ssize_t j
        if self.to_z != NULL:
            return 0
        self.size = self.ridges = 0
        for j in range(self.count):
            self.decompose(&self.components[j])
            self.ridges += self.components[j].ridge != NULL
            if not self.ridges:
                with gil:
                    raise self.refusal()
        self.join()
        self.find_covariance()
        self.list_candidates()
        self.smooth()
        if self.measured:
            self.find_orthonormal()
        self.to_z = self.arena.transposed(self.functions)
        return 0

    cdef Smoothed *smoothed(self, Arena arena, Py_ssize_t response, double unit) except NULL nogil:
        """A coordinate that the null's curves all but hold has little noise, and is mostly bias."""
        require(0 <= response < self.z.columns)
        cdef const Component *one = &self.components[self.likeliest[response]]
        cdef const Ridge *ridge = one.ridge
        cdef Py_ssize_t j, size = one.spectrum.rank
        cdef Smoothed *found = <Smoothed *>arena.take(sizeof(Smoothed))
        found[0] = Smoothed(unit_functions(one), arena.numbers(size), arena.numbers(size),
                            arena.numbers(size), -1)
        cdef const Matrix *rough = arena.rows(self.rough, one.start, one.stop)
        if one.to_unit != NULL:
            rough = product(arena, one.to_unit, rough, FIRST)
        cdef double noise = ridge.rss[response] / max(ridge.dof[response], 1.0) / unit**2
        for j in range(size):
            found.coordinates[j] = row(ridge.coordinates, response)[j] / unit
            found.shrinkage[j] = ridge.nu[j] / (ridge.nu[j] + ridge.lam[response])
            found.bias[j] = BIAS * dot(row(rough, j), row(rough, j), rough.columns) * noise
        if row(self.figures, EXPLAINED)[response] > SWOLLEN:
            found.favoured = self.likeliest[response]
        return found

    def prepare(self):
        """`find` it apart from any test, for what must know the scores' functions beforehand."""
        if self.to_z == NULL:
            with nogil:
                self.find()

    def scores(self):
        """Return z, each kernel's block of it, its functions and its covariance."""
        self.prepare()
        blocks = [slice(self.components[j].start, self.components[j].stop)
                  for j in range(self.count)]
        return exported(self.z), blocks, exported(self.to_z), exported(self.covariance)

    def candidates(self):
        """Return the fields of the scan's."""
        self.prepare()
        cdef Py_ssize_t count = self.shrinkages.rows
        return (exported_vector(self.lams, count), exported_vector(self.priors, count),
                exported_integers(self.owners, count), exported(self.shrinkages))

    def reach(self):
        """Return the degrees of freedom that the scan reaches in every kernel of the first term."""
        self.prepare()
        return min([self.components[j].reach for j in range(self.count)
                    if not self.components[j].kernel.start])

    def smooths(self):
        """Return their coefficients, their figures, and each one's component."""
        self.prepare()
        return (exported(self.coef), exported(self.figures),
                exported_integers(self.likeliest, self.z.columns))

    def decompositions(self):
        """Return each component's spectrum, and its ridge or None."""
        self.prepare()
        return [
            (spectra.exported_spectrum(self.components[j].spectrum),
             None if self.components[j].ridge == NULL else
             spectra.exported_ridge(self.components[j].ridge))
            for j in range(self.count)
        ]

    def smooth_of(self, Py_ssize_t response, double unit):
        """Return the bias and the favoured component of a response, once it is `smoothed`."""
        self.prepare()
        cdef Arena arena = Arena()
        cdef Smoothed *found = self.smoothed(arena, response, unit)
        return exported_vector(found.bias, found.functions.size), found.favoured

    def in_distance(self):
        """Return the block and the matrix of the `orthonormal` functions."""
        self.prepare()
        require(self.measured)
        cdef Combination own = self.orthonormal
        return slice(own.start, own.stop), None if own.matrix == NULL else exported(own.matrix)

    def measure_by(self, matrix, metric):
        """Take another matrix for those, under which their scores have this covariance."""
        self.prepare()
        require(self.measured)
        cdef Py_ssize_t size = self.orthonormal.size
        self.orthonormal.matrix = self.arena.matrix(
            matrix, self.orthonormal.stop - self.orthonormal.start, size
        )
        self.metric = self.arena.matrix(metric, size, size)
