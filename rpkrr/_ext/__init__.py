"""The compiled core.

Python owns the arrays and the threads. Each function here checks shapes, releases the GIL
and works on one block: `loops` wraps the C vector loops, `local` those of B-splines and factors,
`glm` those of the families and `search` those of the calibrated search. `linalg` is the one shim
over LAPACK, `tail` gives the law of a quadratic form, and `pooling` serves the guard. `spacing`,
`paths` and `diagnostics` are the small loops that would be most of a call on few rows.
"""
