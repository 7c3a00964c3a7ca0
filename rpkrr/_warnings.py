"""The package's one warning class."""

import inspect
import os
import warnings


class RPKRRWarning(UserWarning):
    """The result was computed, but there is a reason to doubt it."""

    __module__ = "rpkrr"


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RPKRRWarning, stacklevel=level)
