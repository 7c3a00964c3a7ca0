"""Only other compiled modules call this one, through `overlap.pxd`."""
