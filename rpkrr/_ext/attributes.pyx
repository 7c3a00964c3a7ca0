"""Attributes that are read so often that a Python call for each would show."""

import numpy as np


cdef class cached_property:
    """The method's first value stands, and is then found among the instance's own attributes."""

    cdef object method, name
    cdef dict __dict__

    def __init__(self, method):
        self.method, self.name, self.__doc__ = method, method.__name__, method.__doc__

    def __get__(self, instance, owner):
        if instance is None:
            return self
        return instance.__dict__.setdefault(self.name, self.method(instance))


cdef class BlockValues:
    """The fields of `Block` in `rpkrr/_input/table.py`, and what every step reads of them."""

    cdef readonly object values, position, shelf
    cdef Py_ssize_t length

    def __init__(self, values, position=0, shelf=None):
        self.values, self.position, self.shelf = values, position, shelf
        self.length = -1

    def __reduce__(self):
        return type(self), (self.values, self.position, self.shelf)

    def __len__(self):
        if self.length < 0:  # Values that are read only on demand know their rows.
            rows = getattr(self.values, "rows", None)
            self.length = len(self.values["x"] if rows is None else rows)
        return self.length

    @property
    def x(self):
        return self.values["x"]

    @property
    def weights(self):
        return self.values["weights"][:, 0] if "weights" in self.values else None

    @property
    def has_sparse_y(self):
        return "y" in self.values and not isinstance(self.values["y"], np.ndarray)

    @property
    def positions(self):
        if isinstance(self.position, np.ndarray):
            return self.position
        return np.arange(self.position, self.position + len(self), dtype=np.int64)

    def responses(self, columns):
        """Some columns of y, which are dense even if y is sparse. They may be a view of it."""
        if not isinstance(columns, slice) and len(columns) == 1:
            columns = slice(columns[0], columns[0] + 1)
        y = self.values["y"][:, columns]
        return y if isinstance(y, np.ndarray) else y.toarray()
