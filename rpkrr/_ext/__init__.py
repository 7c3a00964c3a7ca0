"""The compiled core.

Python owns the arrays and the threads. Each function here checks shapes and works on one block, and
any long loop releases the GIL. `loops` wraps the C vector loops, `local` those of B-splines and
factors, `glm` those of the families and `search` those of the calibrated search. `reading`,
`counts` and `cells` read columns, count levels and cross them. `linalg` is the one shim over
LAPACK, `tail` gives the law of a quadratic form, and `pooling` serves the guard. `spacing`,
`paths`, `diagnostics` and `distance` are the small steps that would be most of a call on few rows.
"""
