from rpkrr._ext.loops cimport rp_local


cdef class Rows:
    cdef rp_local at
    cdef readonly Py_ssize_t width, nbytes
    cdef readonly object first
    # These keep the arrays behind `at` alive.
    cdef object arrays


cdef Py_ssize_t padded_columns(Py_ssize_t columns) noexcept nogil
