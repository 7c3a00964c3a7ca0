"""Rows that are held in Dask collections.

`distributed` takes the place of `rows`. `plans` finds the arguments' partitions and which hold the
same rows, `order` whether their order is certain, and `graphs` which tasks feed which. `scan` reads
the partitions through `scheduling`, `fingerprint` compares the reads, and `lockstep` lets calls
share them. `coded` converts a partition's complete rows, which `store` keeps for the later passes.
"""
