cdef enum:
    # Outliers of each sign fall in this many classes, each √2 times the last: up to 4,096 units.
    OUTLIER_SIZES = 24
    OUTLIER_CLASSES = 2 * OUTLIER_SIZES
    # One response's tally has each class's count, and then each one's sum of squares.
    TALLY = 2 * OUTLIER_CLASSES


cdef struct RowNoise:
    # One response's. Its `count` classes of outliers have their sizes in each row's `units`. The
    # rest of the variance is in jumps of the size `skewness`. Gaussian noise has neither array.
    Py_ssize_t count
    double[OUTLIER_CLASSES] sizes
    double[OUTLIER_CLASSES] shares
    const double *units
    const double *skewness


cdef void add_outlier(double *tally, double weighted, double root, double deviation,
                      double count_size) noexcept nogil
cdef void take_outliers(RowNoise *noise, const double *tally, double total) noexcept nogil
cdef double surprise(const RowNoise *noise, const double *coefficients, const double *multiplicity,
                     Py_ssize_t rows, double level) noexcept nogil
