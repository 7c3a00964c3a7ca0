"""The shape of one response's noise at some sampled rows: its events, and whether its size varies.

`events.py` and `agreement.py` in `rpkrr/_inference/error_models/` say what these serve.
"""

from libc.float cimport DBL_MIN
from libc.math cimport fabs, floor, sqrt
from libc.string cimport memcpy

from rpkrr._ext.dense cimport Arena, Matrix, dot, exported_vector, row

#: A squared correlation counts once it exceeds this over the rows: twice what chance gives.
cdef double BY_CHANCE = 4.0
#: Scores of this squared skewness cost a sandwich about 0.02 of its power.
cdef double SKEWED = 0.004
#: The squares speak against the family if they rise with the leverage by the first number of
#: standard errors, or if their bulk follows a smooth function by the second. Where it is right,
#: they do so about one time in seven. studies/defaults.py checks the sizes.
cdef double RISING = 2.0, VARYING = 2.5
#: The bulk leaves out this share at each end, since a long tail would hide a plain trend.
cdef double TAIL = 0.1
#: A variance that is wrong by this share moves a size of 0.05 to at most 0.055.
cdef double SLIGHT = 0.04
SLIGHT_SHARE = SLIGHT

cdef enum:
    # The bulk is set against this many of the tested functions.
    SMOOTHEST = 2


cdef double asymmetry(const double *residuals, const double *counts,
                      Py_ssize_t rows) noexcept nogil:
    """The squared correlation of r with r², less what chance gives. It is skewness² / kurtosis."""
    cdef Py_ssize_t i
    cdef double r, total = 0.0, second = 0.0, third = 0.0, fourth = 0.0
    for i in range(rows):
        r = residuals[i]
        total += counts[i]
        second += counts[i] * r * r
        third += counts[i] * r * r * r
        fourth += counts[i] * (r * r) * (r * r)
    # Levels within clusters leave the clusters' means nothing but rounding, which has no shape.
    return max(third * third / (second * fourth + 1e-48) - BY_CHANCE / total, 0.0)


cdef int find_sizes(Arena arena, Noise *noise, const double *left, const double *root,
                    const double *family_sizes, bint are_whole) except -1 nogil:
    """The sizes b of events, from the residuals that a smooth has `left`. Symmetric noise has none.

    b is a multiple of the family's, or the same in every row. That multiple is the slope of the
    squares on the residuals, less what chance would give it. No whole count is smaller than 1.
    """
    cdef Py_ssize_t i
    cdef double weight = 1.0, top = 0.0, linear, square, evidence, multiple = 0.0
    cdef double total = 0.0, of_squares = 0.0, second = 0.0, third = 0.0, fourth = 0.0
    for i in range(noise.rows):
        top = max(top, root[i])
    for i in range(noise.rows):
        linear, square = left[i], left[i] * left[i]
        if family_sizes != NULL:
            linear *= family_sizes[i]
            # The regression is on y's own scale, so that rows of a tiny mean do not rule it.
            weight = (root[i] / top) * (root[i] / top)
            weight *= weight
        total += noise.counts[i] * weight
        of_squares += noise.counts[i] * weight * weight
        second += noise.counts[i] * weight * linear * linear
        third += noise.counts[i] * weight * linear * square
        fourth += noise.counts[i] * weight * square * square
    evidence = total * total / of_squares * third * third / (second * fourth + DBL_MIN)
    if evidence > BY_CHANCE:
        multiple = (1 - BY_CHANCE / evidence) * third / second
    if are_whole:
        multiple = max(multiple, 1.0)
    noise.sizes = NULL
    if not multiple:
        return 0
    cdef double *sizes = arena.numbers(noise.rows)
    for i in range(noise.rows):
        sizes[i] = multiple * (1.0 if family_sizes == NULL else family_sizes[i])
    noise.sizes = sizes
    return 0


cdef double *lacking(Arena arena, const Noise *noise, const Matrix *parts, bint squared,
                     const Matrix *fitted) except NULL nogil:
    """What the variances Σ a² e² would gain, were some `fitted` signal not there.

    The `parts` are the a², or the a if they are to be `squared`, in a column for each variance. The
    signal has one column, or as many. Events in excess earn no credit.
    """
    cdef Py_ssize_t i, j, step = fitted.columns > 1
    cdef double *gains = arena.zeros(parts.columns)
    cdef const double *a
    cdef double size
    for i in range(noise.rows if noise.sizes != NULL else 0):
        size, a = noise.counts[i] * noise.sizes[i], row(parts, i)
        for j in range(parts.columns):
            gains[j] -= size * (a[j] * a[j] if squared else a[j]) * row(fitted, i)[j * step]
    for j in range(parts.columns):
        gains[j] = max(gains[j], 0.0)
    return gains


cdef bint are_skewed(const Noise *noise, const Matrix *leverages) noexcept nogil:
    """Whether any candidate's scores are: by Σ b²h² / (Σ h)², for its rows' leverages h."""
    cdef Py_ssize_t i, j
    cdef double total, skewness
    for j in range(leverages.columns if noise.sizes != NULL else 0):
        total = skewness = 0.0
        for i in range(noise.rows):
            total += noise.counts[i] * row(leverages, i)[j]
        total = 1 / max(total, DBL_MIN)
        for i in range(noise.rows):
            skewness += noise.counts[i] * (noise.sizes[i] * (row(leverages, i)[j] * total)) ** 2
        if skewness > SKEWED:
            return True
    return False


cdef double kth_least(double *values, Py_ssize_t count, Py_ssize_t k) noexcept nogil:
    """By Hoare's (1961) selection, which reorders the values."""
    cdef Py_ssize_t i, j, low = 0, high = count - 1
    cdef double pivot
    while low < high:
        pivot, i, j = values[k], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i += 1
                j -= 1
        low = i if j < k else low
        high = j if k < i else high
    return values[k]


cdef double quantile(double *values, Py_ssize_t count, double share) noexcept nogil:
    cdef double place = share * (count - 1)
    cdef Py_ssize_t k = <Py_ssize_t>floor(place)
    cdef double below = kth_least(values, count, k)
    return below + (place - k) * (kth_least(values, count, min(k + 1, count - 1)) - below)


cdef double *bulk_of(Arena arena, const double *squares, Py_ssize_t rows) except NULL nogil:
    cdef Py_ssize_t i
    cdef double *bulk = <double *>memcpy(arena.numbers(rows), squares, rows * sizeof(double))
    cdef double low = quantile(bulk, rows, TAIL), high = quantile(bulk, rows, 1 - TAIL)
    for i in range(rows):
        bulk[i] = min(max(squares[i], low), high)
    return bulk


cdef struct Slope:
    double value
    double error
    # Σ |a|, for the pattern a.
    double size


cdef Slope slope_of(const double *pattern, Py_ssize_t step, const double *squares,
                    const double *counts, Py_ssize_t rows) noexcept nogil:
    """Σ (a − ā)(s − s̄) for a pattern a, and its standard error if the rows are exchangeable.

    A row that stands for others adds the error of that sample.
    """
    cdef Py_ssize_t i
    cdef double a, s, total = 0.0, centre = 0.0, mean = 0.0, variance = 0.0, spread = 0.0
    cdef Slope slope = Slope(0.0, 0.0, 0.0)
    for i in range(rows):
        total += counts[i]
        centre += counts[i] * pattern[i * step]
        mean += counts[i] * squares[i]
        slope.size += counts[i] * fabs(pattern[i * step])
    centre, mean = centre / total, mean / total
    for i in range(rows):
        a, s = pattern[i * step] - centre, squares[i] - mean
        slope.value += counts[i] * a * s
        slope.error += counts[i] * (counts[i] - 1) * (a * s) * (a * s)
        variance += counts[i] * s * s
        spread += counts[i] * a * a
    slope.error = sqrt(slope.error + variance / total * spread)
    return slope


cdef int vary(Arena arena, const double *counts, const Matrix *leverages, const Matrix *functions,
              const double *squares, const double *bulk) except -1 nogil:
    """By Breusch and Pagan's (1979) test, as Koenker (1981) studentised it.

    The `squares` are set against each candidate's leverages, and the `bulk` against smooth
    functions.
    """
    cdef Py_ssize_t i, j, rows = leverages.rows, smoothest = min(functions.columns, SMOOTHEST)
    cdef double *lengths = arena.zeros(rows)
    cdef double total = 0.0
    cdef Slope slope
    for i in range(rows):
        total += counts[i]
        for j in range(leverages.columns):
            lengths[i] += row(leverages, i)[j]
        lengths[i] = sqrt(lengths[i])
    cdef double slight = SLIGHT * dot(counts, squares, rows) / total
    for j in range(leverages.columns):
        slope = slope_of(leverages.at + j, leverages.columns, squares, counts, rows)
        if slope.value > max(RISING * slope.error, slight * slope.size):
            return True
    for j in range(smoothest + 1):
        if j < smoothest:
            slope = slope_of(functions.at + j, functions.columns, bulk, counts, rows)
        else:
            slope = slope_of(lengths, 1, bulk, counts, rows)
        if fabs(slope.value) > max(VARYING * slope.error, slight * slope.size):
            return True
    return False


def asymmetry_of(residuals, counts):
    cdef Arena arena = Arena()
    cdef Py_ssize_t rows = len(residuals)
    return asymmetry(arena.vector(residuals, rows), arena.vector(counts, rows), rows)


def sizes(counts, left, root, family_sizes, bint are_whole):
    """Return those of `find_sizes`, or None."""
    cdef Arena arena = Arena()
    cdef Py_ssize_t rows = len(counts)
    cdef Noise noise = Noise(rows, arena.vector(counts, rows), NULL)
    cdef const double *of_family = NULL
    if family_sizes is not None:
        of_family = arena.vector(family_sizes, rows)
    find_sizes(arena, &noise, arena.vector(left, rows), arena.vector(root, rows), of_family,
               are_whole)
    return None if noise.sizes == NULL else exported_vector(noise.sizes, rows)


def variances_lacking(counts, event_sizes, functions, fitted):
    """Return `lacking` for the scores of some functions, and one fitted signal."""
    cdef Arena arena = Arena()
    cdef Py_ssize_t rows = len(counts)
    cdef Noise noise = Noise(rows, arena.vector(counts, rows), arena.vector(event_sizes, rows))
    cdef Matrix *parts = arena.matrix(functions, rows, -1)
    cdef Matrix *signal = arena.over(arena.vector(fitted, rows), rows, 1)
    return exported_vector(lacking(arena, &noise, parts, True, signal), parts.columns)


def squares_vary(counts, leverages, functions, squares):
    """Return `vary` for some squares and their own bulk."""
    cdef Arena arena = Arena()
    cdef Py_ssize_t rows = len(counts)
    cdef double *own = arena.vector(squares, rows)
    return bool(vary(arena, arena.vector(counts, rows), arena.matrix(leverages, rows, -1),
                     arena.matrix(functions, rows, -1), own, bulk_of(arena, own, rows)))
