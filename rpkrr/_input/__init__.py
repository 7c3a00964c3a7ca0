"""From whatever the caller holds to blocks of clean float64 rows.

`columns` takes an argument apart without copying numbers, `encoding` says how each column
becomes a float, `table` reads blocks, `rows` and `distributed` run a function over all the
blocks, and `survey` is the first such pass.
"""
