"""Which vector loops, BLAS and threads this process uses."""

import os
from importlib.metadata import version

from rpkrr._ext import loops
from rpkrr._runtime.processors import processors
from rpkrr._runtime.threads import libraries, serial_blas


def apply_override() -> None:
    """Honour RPKRR_ISA, which names an instruction set to use in place of the fastest."""
    name = os.environ.get("RPKRR_ISA")
    if name:
        if name not in loops.available():
            raise ImportError(f"RPKRR_ISA is {name!r}; this processor runs {loops.available()}")
        loops.select(name)


def show_config() -> None:
    """Print the versions, the vector path, the BLAS libraries and the default thread count.

    Examples
    --------
    >>> rpkrr.show_config()
    rpkrr ...
    vector path: ...
    """
    print(", ".join(f"{name} {version(name)}" for name in ("rpkrr", "numpy", "scipy")))
    print(f"vector path: {loops.selected()} (available: {', '.join(loops.available())})")
    for library in libraries():
        print(
            f"BLAS: {library.internal_api} {library.version}, {library.num_threads} threads "
            f"({os.path.basename(library.filepath)})"
        )
    if not libraries():
        print("BLAS: none that threadpoolctl controls (such as Accelerate)")
    with serial_blas() as allowed:
        print(f"threads: {allowed} by default, on {processors()} processors")
