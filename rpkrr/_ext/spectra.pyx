"""A kernel's spectrum beside a null model, and its ridge fit to what that leaves.

`rpkrr/_fit/spectrum.py` and `ridge.py` say what goes in and what comes out. B is the term's basis,
H is the null's hat matrix, and the features are B times a matrix.
"""

from libc.math cimport copysign, pow, sqrt

from rpkrr._ext cimport paths
from rpkrr._ext.dense cimport (
    FIRST,
    NEITHER,
    SECOND,
    Arena,
    Matrix,
    Pivoted,
    Singular,
    add_product,
    congruent,
    divide_by_root,
    eigenvalues,
    exported,
    exported_vector,
    pivoted,
    product,
    require,
    row,
    singular,
)
from rpkrr._ext.paths cimport HELD, REML, Path, Rule

#: A direction with less than this share outside the null model counts as inside it.
cdef double INSIDE = 1e-10
ABSORBED = INSIDE
#: Features are dependent when the others leave less than this share of their squared length.
cdef double DEPENDENT = 1e-10
#: The same for what a null leaves of a curve. Warped splines hold its line but for about 1e-8, and
#: that remainder's eigenvalue is mostly rounding.
cdef double HELD_BY_A_LINE = 1e-6
#: A feature this small beside the largest is rounding error, which scaling must not magnify.
cdef double NEGLIGIBLE = 1e-18


cdef struct Grams:
    # Of the functions that are factored: what absorbed levels leave of them, and a Gram matrix that
    # is `scaled` by their whole lengths, which are the `scale`.
    Matrix *left
    Matrix *scaled
    double *scale


cdef Matrix *of_factored(Arena arena, const Kernel *kernel, const Matrix *gram) except NULL nogil:
    """Local functions are far better conditioned than their features, so they are factored."""
    cdef Matrix *own = arena.corner(gram, kernel.start, kernel.stop)
    return own if kernel.is_local else congruent(arena, own, kernel.features)


cdef int find_grams(Arena arena, const Null *null, const Kernel *kernel,
                    Grams *grams) except -1 nogil:
    """`scaled` is of those functions as they are; or if projected, of what the null leaves."""
    cdef Py_ssize_t i, j
    cdef Matrix *left = of_factored(arena, kernel, null.gram)
    cdef Matrix *whole = arena.copy(left)
    cdef const Matrix *other
    cdef double top = 0.0
    if null.between != NULL:
        other = of_factored(arena, kernel, null.between)
        for i in range(whole.rows * whole.rows):
            whole.at[i] += other.at[i]
    for i in range(whole.rows):
        top = max(top, row(whole, i)[i])
    if whole.rows and not top > 0 and not kernel.projected:
        raise ValueError("kernel is zero on every row of x; check its scale")
    grams[0] = Grams(left, whole, arena.numbers(whole.rows))
    for i in range(whole.rows):
        grams.scale[i] = sqrt(max(row(whole, i)[i], NEGLIGIBLE * (top or 1.0)))
    if kernel.projected:
        other = arena.rows(null.in_null, kernel.start, kernel.stop)
        if not kernel.is_local:
            other = product(arena, kernel.features, other, FIRST)
        grams.scaled = arena.copy(left)
        add_product(grams.scaled, -1.0, other, other, SECOND)
    for i in range(whole.rows):
        for j in range(whole.rows):
            row(grams.scaled, i)[j] /= grams.scale[i] * grams.scale[j]
    return 0


cdef Singular *singular_of_root(Arena arena, const Kernel *kernel, const Pivoted *factor,
                                const double *scale, Py_ssize_t rank) except NULL nogil:
    """That of a root of the features' Gram matrix, which needs only the root of its condition."""
    cdef Py_ssize_t i, j
    cdef Matrix *root = arena.empty(factor.lower.rows, rank)
    for i in range(root.rows):
        for j in range(rank):
            row(root, factor.order[i])[j] = row(factor.lower, i)[j] * scale[factor.order[i]]
    if kernel.is_local:
        root = product(arena, kernel.features, root, FIRST)
    return singular(arena, root)


cdef Matrix *orthonormal(Arena arena, const Kernel *kernel, const Pivoted *factor,
                         const double *scale, const Matrix *rotation) except NULL nogil:
    """U as coefficients of B, from the independent functions alone: L⁻ᵀ times the rotation."""
    cdef Py_ssize_t i, j
    cdef Matrix *kept = arena.transposed(rotation)
    cdef Matrix *found = arena.cleared(factor.lower.rows, kept.columns)
    divide_by_root(factor, kept.rows, kept)
    for i in range(kept.rows):
        for j in range(kept.columns):
            row(found, factor.order[i])[j] = row(kept, i)[j] / scale[factor.order[i]]
    return found if kernel.is_local else product(arena, kernel.features, found, NEITHER)


cdef Matrix *of_least_norm(Arena arena, const Kernel *kernel, const Singular *parts,
                           Py_ssize_t size) except NULL nogil:
    """U again, from all the features with the least norm."""
    cdef Py_ssize_t i, j
    cdef Matrix *vectors = arena.columns(parts.left, 0, size)
    for i in range(vectors.rows):
        for j in range(size):
            row(vectors, i)[j] /= parts.values[j]
    return product(arena, kernel.features, vectors, NEITHER)


cdef void fix_signs(Spectrum *spectrum, const double *probe) noexcept nogil:
    """Each function is positive on a generic combination of rows, whatever LAPACK chose."""
    cdef Py_ssize_t i, j
    cdef double total
    for j in range(spectrum.size):
        total = 0.0
        for i in range(spectrum.functions.rows):
            total += probe[i] * row(spectrum.functions, i)[j]
        total = copysign(1.0, total)
        for i in range(spectrum.functions.rows):
            row(spectrum.functions, i)[j] *= total
            if spectrum.least_norm != NULL:
                row(spectrum.least_norm, i)[j] *= total


cdef int find_unexplained(Arena arena, const Null *null, const Kernel *kernel, const Grams *grams,
                          Spectrum *spectrum) except -1 nogil:
    """The axes and ascending eigenvalues of Uᵀ(I − H)U that may be below 1."""
    cdef Py_ssize_t j
    cdef const Matrix *in_null = arena.rows(null.in_null, kernel.start, kernel.stop)
    cdef Matrix *overlap = product(arena, spectrum.functions, in_null, FIRST)
    cdef Singular *angles
    cdef bint is_held = null.between != NULL
    if null.between != NULL:
        spectrum.axes = arena.corner(null.gram, kernel.start, kernel.stop)
        spectrum.axes = congruent(arena, spectrum.axes, spectrum.functions)
        add_product(spectrum.axes, -1.0, overlap, overlap, SECOND)
        spectrum.unexplained = eigenvalues(arena, spectrum.axes, True)
    elif overlap.columns:
        # Its singular values are the cosines of the angles between U and the null model.
        angles = singular(arena, overlap)
        spectrum.axes, spectrum.unexplained = arena.transposed(angles.left), angles.values
        for j in range(spectrum.axes.rows):
            angles.values[j] = (1 - angles.values[j]) * (1 + angles.values[j])
    for j in range(grams.left.rows):
        is_held &= row(grams.left, j)[j] <= DEPENDENT * grams.scale[j] ** 2
    for j in range(spectrum.axes.rows):
        # No more directions can be free than the null model leaves, whatever rounding says.
        if is_held or j < spectrum.size - null.dof or spectrum.unexplained[j] < INSIDE:
            spectrum.unexplained[j] = 0.0
            spectrum.rank -= 1
    return 0


cdef Spectrum *empty_spectrum(Arena arena, const Null *null,
                              const Kernel *kernel) except NULL nogil:
    cdef Spectrum *spectrum = <Spectrum *>arena.take(sizeof(Spectrum))
    cdef Matrix *none = arena.empty(kernel.stop - kernel.start, 0)
    spectrum[0] = Spectrum(0, 0, none.at, arena.empty(0, null.cross.columns), arena.empty(0, 0),
                           none.at, none, none)
    if kernel.projected:
        spectrum.least_norm = NULL
    return spectrum


cdef Spectrum *spectrum_of(Arena arena, const Null *null, const Kernel *kernel) except NULL nogil:
    """The features are graded in size, and Cholesky's factor of their scaled Gram matrix keeps the
    small ones' digits."""
    cdef Py_ssize_t j
    cdef Grams grams
    cdef Spectrum *spectrum = empty_spectrum(arena, null, kernel)
    if not kernel.features.columns:
        return spectrum
    find_grams(arena, null, kernel, &grams)
    cdef bint may_hold_line = kernel.projected and kernel.is_local and kernel.is_curve
    cdef Pivoted *factor = pivoted(arena, grams.scaled,
                                   HELD_BY_A_LINE if may_hold_line else DEPENDENT)
    cdef Py_ssize_t rank = min(factor.lower.columns, null.dof if kernel.projected else null.n)
    if rank < 1:
        return spectrum
    cdef Singular *parts = singular_of_root(arena, kernel, factor, grams.scale, rank)
    spectrum.mu = arena.numbers(parts.right.rows)
    for j in range(parts.right.rows):
        spectrum.mu[j] = parts.values[j] ** 2 / null.n
        spectrum.size += not kernel.is_local or spectrum.mu[j] > NEGLIGIBLE * spectrum.mu[0]
    spectrum.rank, spectrum.axes = spectrum.size, arena.empty(0, spectrum.size)
    spectrum.functions = orthonormal(arena, kernel, factor, grams.scale,
                                     arena.rows(parts.right, 0, spectrum.size))
    if not kernel.projected:
        spectrum.least_norm = of_least_norm(arena, kernel, parts, spectrum.size)
    fix_signs(spectrum, null.probe + kernel.start)
    if not kernel.projected and spectrum.size:
        find_unexplained(arena, null, kernel, &grams, spectrum)
    spectrum.z = product(arena, spectrum.functions,
                         arena.rows(null.cross, kernel.start, kernel.stop), FIRST)
    return spectrum


cdef Matrix *powered(Arena arena, const Spectrum *spectrum, double exponent,
                     const Matrix *matrix) except NULL nogil:
    """A power of z's covariance, times a matrix. Absorbed directions always give zero."""
    cdef Py_ssize_t i, j
    cdef Matrix *found = arena.copy(matrix)
    cdef Matrix *along = product(arena, spectrum.axes, matrix, NEITHER)
    cdef double factor
    for i in range(along.rows):
        factor = pow(spectrum.unexplained[i], exponent) if spectrum.unexplained[i] > 0 else 0.0
        for j in range(along.columns):
            row(along, i)[j] *= factor - 1
    add_product(found, 1.0, spectrum.axes, along, FIRST)
    return found


cdef int rotate(Arena arena, const Spectrum *spectrum, Ridge *ridge) except -1 nogil:
    """Demmler and Reinsch's basis. The features (I − H)U√μ have the singular values √ν."""
    cdef Py_ssize_t i, j, size = spectrum.size
    cdef Matrix *scores = powered(arena, spectrum, -0.5, spectrum.z)
    cdef Singular *parts
    ridge.rotation = arena.cleared(size, size)
    ridge.nu, ridge.live = arena.zeros(size), arena.zeros(size)
    for j in range(size):
        row(ridge.rotation, j)[j] = sqrt(spectrum.mu[j])
    for j in range(spectrum.rank):
        ridge.nu[j], ridge.live[j] = spectrum.mu[j], 1.0
    if not spectrum.axes.rows:  # The other terms take nothing from U.
        ridge.coordinates = arena.transposed(scores)
        return 0
    parts = singular(arena, powered(arena, spectrum, 0.5, ridge.rotation))
    ridge.coordinates = product(arena, scores, parts.left, FIRST)
    for j in range(size):
        ridge.nu[j] = ridge.live[j] * parts.values[j] ** 2
        for i in range(size):
            row(ridge.rotation, i)[j] = sqrt(spectrum.mu[i]) * row(parts.right, j)[i]
        for i in range(scores.columns):
            row(ridge.coordinates, i)[j] *= ridge.live[j]
    return 0


cdef Ridge *ridge_of(Arena arena, const Spectrum *spectrum, const double *rss, double dof,
                     Rule rule, const double *lams, double variance,
                     double copies) except NULL nogil:
    """Each response's fit, at its λ by the rule, or at its entry of `lams` if that is HELD.

    To the rule, so many rows that are `copies` of one count as one.
    """
    cdef Py_ssize_t i, j, size = spectrum.size, count = spectrum.z.columns
    cdef Ridge *ridge = <Ridge *>arena.take(sizeof(Ridge))
    rotate(arena, spectrum, ridge)
    ridge.coef = arena.empty(size, count)
    ridge.lam, ridge.rss = arena.numbers(count), arena.numbers(count)
    ridge.dof, ridge.deviance = arena.numbers(count), arena.numbers(count)
    cdef double *squares = arena.numbers(size)
    cdef Path path = Path(size, ridge.nu, ridge.live, squares, 0.0, dof / copies, variance * copies)
    cdef double lam
    for i in range(count):
        path.outside = rss[i]
        for j in range(size):
            squares[j] = row(ridge.coordinates, i)[j] ** 2
            path.outside -= squares[j]
        ridge.rss[i] = path.outside = max(path.outside, 0.0)
        ridge.lam[i] = lam = lams[i] if rule == HELD else paths.best_lam(&path, rule)
        for j in range(size):
            ridge.rss[i] += squares[j] * (lam / (ridge.nu[j] + lam)) ** 2
            row(ridge.coef, j)[i] = (
                row(ridge.coordinates, i)[j] * sqrt(ridge.nu[j]) / (ridge.nu[j] + lam)
            )
        ridge.dof[i] = dof - paths.smoother_trace(&path, lam)
        ridge.deviance[i] = paths.criterion(&path, REML, lam)
    return ridge


cdef Null *null_of(Arena arena, beside) except NULL:
    cdef Null *null = <Null *>arena.take(sizeof(Null))
    cdef Py_ssize_t size = len(beside.gram)
    null.gram = arena.matrix(beside.gram, size, size)
    null.between = NULL if beside.between is None else arena.matrix(beside.between, size, size)
    null.in_null = arena.matrix(beside.in_null, size, -1)
    null.rough = arena.matrix(beside.rough, size, -1)
    null.explained = arena.matrix(beside.explained, size, -1)
    null.cross = arena.matrix(beside.cross, size, -1)
    null.probe = arena.vector(beside.probe, size)
    null.rss = arena.vector(beside.rss, null.cross.columns)
    null.n, null.dof = beside.n, beside.dof
    return null


cdef Kernel kernel_of(Arena arena, const Null *null, kernel) except *:
    cdef const Matrix *features = arena.matrix(kernel.features, -1, -1)
    cdef Py_ssize_t start = kernel.start, place = kernel.columns.start
    require(0 <= start <= null.gram.rows - features.rows)
    require(0 <= place <= null.explained.columns - features.rows)
    return Kernel(features, start, start + features.rows, place, kernel.is_local, kernel.is_curve,
                  kernel.projected)


cdef object exported_spectrum(const Spectrum *spectrum):
    return (
        exported_vector(spectrum.mu, spectrum.size),
        spectrum.rank,
        exported(spectrum.z),
        exported(spectrum.axes).T,
        exported_vector(spectrum.unexplained, spectrum.axes.rows),
        exported(spectrum.functions),
        None if spectrum.least_norm == NULL else exported(spectrum.least_norm),
    )


cdef object exported_ridge(const Ridge *ridge):
    cdef Py_ssize_t size = ridge.coef.rows, count = ridge.coef.columns
    return (
        exported(ridge.rotation),
        exported(ridge.coef),
        exported_vector(ridge.lam, count),
        exported_vector(ridge.rss, count),
        exported_vector(ridge.dof, count),
        exported_vector(ridge.nu, size),
        exported_vector(ridge.live, size),
        exported(ridge.coordinates),
    )


def decompose(beside, kernel):
    """Return the leading fields of a kernel's `Spectrum`."""
    cdef Arena arena = Arena()
    cdef Null *null = null_of(arena, beside)
    cdef Kernel own = kernel_of(arena, null, kernel)
    cdef Spectrum *spectrum
    with nogil:
        spectrum = spectrum_of(arena, null, &own)
    return exported_spectrum(spectrum)


def ridge(of, rss, double dof, Rule rule, lams, double variance):
    """Return the figures of a `Spectrum`'s ridge. The arrays have an entry for each response."""
    cdef Arena arena = Arena()
    cdef Py_ssize_t size = len(of.mu), count = len(rss)
    cdef Matrix *axes = arena.matrix(of.axes.T, -1, size)
    require(0 <= of.rank <= size)
    cdef Spectrum spectrum = Spectrum(size, of.rank, arena.vector(of.mu, size),
                                      arena.matrix(of.z, size, count), axes,
                                      arena.vector(of.unexplained, axes.rows), NULL, NULL)
    cdef double *squares = arena.vector(rss, count)
    cdef double *held = arena.vector(lams, count)
    cdef Ridge *found
    with nogil:
        found = ridge_of(arena, &spectrum, squares, dof, rule, held, variance, 1.0)
    return exported_ridge(found)
