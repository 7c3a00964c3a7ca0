"""Spare a sweep's short-lived arrays the cost of fresh pages."""

import numpy as np

#: The largest block by which glibc adjusts its thresholds is 32 MiB, less its own bookkeeping.
_LARGEST_BLOCK = 2**25 - 2**16


def reuse_freed_blocks() -> None:
    """Allocate one large block and free it, without touching it.

    glibc then keeps up to twice as much freed memory for reuse, as it does in any program that has
    freed such an array (see M_MMAP_THRESHOLD in mallopt(3)). Else it returns each block's arrays to
    the system, and their page faults take longer than the sums. Other allocators ignore this.
    """
    np.empty(_LARGEST_BLOCK, np.uint8)
