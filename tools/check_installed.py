"""Check an installed rpkrr: the README's example runs, types ship, and no extra is imported."""

import doctest
import sys
from pathlib import Path

import rpkrr

rpkrr.distance_test(*rpkrr.datasets.make_beta_mixture(100))
assert not {"dask", "matplotlib", "sklearn", "pandas"} & set(sys.modules)
failed, attempted = doctest.testfile(
    sys.argv[1],
    module_relative=False,
    encoding="utf-8",
    optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE,
)
assert attempted and not failed
package = Path(rpkrr.__file__).parent
assert (package / "py.typed").exists() and (package / "_ext" / "loops.pyi").exists()
