"""Open what `save` wrote."""

import os
from typing import Any

from rpkrr._runtime import archive
from rpkrr._stored import migrations
from rpkrr._stored.results import RESULT

#: `save` came with this format. Earlier ones were only ever pickles.
_FIRST_SAVED = 4


def _require_format(version: Any) -> None:
    if type(version) is not int or version < _FIRST_SAVED:
        raise ValueError(f"its format is {version!r}")
    migrations.require_known(version)


def load(path: str | os.PathLike[str]) -> Any:
    """Return the fit or the result that `save` wrote to this file. No code in it is run.

    A file that is damaged, foreign or of a later release raises ValueError.

    Examples
    --------
    >>> import tempfile
    >>> x, y = rpkrr.datasets.make_polynomial(500, c=1.0, rng=1)
    >>> fit = rpkrr.kernel_ridge(x, y)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/curve.rpkrr")
    ...     again = rpkrr.load(f"{folder}/curve.rpkrr")
    >>> np.array_equal(again.predict(x), fit.predict(x))
    True
    """
    name = os.fspath(path)
    with open(name, "rb") as file:
        try:
            return RESULT.read(migrations.current(*archive.read(file, _require_format)))
        except migrations.LaterFormatError as error:
            raise ValueError(f"{name!r}: {error}") from None
        except Exception as error:  # Any part of a damaged description may be of any type.
            raise ValueError(
                f"{name!r} is not a whole file that rpkrr saved: it is damaged, cut short or of "
                f"another kind ({type(error).__name__}: {str(error)[:200]})"
            ) from error
