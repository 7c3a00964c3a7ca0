"""The compiled core.

Python owns the arrays and the threads. Each function here checks shapes and works on one block, and
any long loop releases the GIL. `loops` wraps the C vector loops, `local` those of B-splines and
factors, `glm` those of the families and `search` those of the calibrated search. `reading`,
`counts` and `cells` read columns, count levels and cross them. `linalg` is the one shim over
LAPACK, `tail` gives the law of a quadratic form, and `pooling` serves the guard. `blocks`
multiplies the small blocks of nested random effects.

The rest is the algebra that follows a sweep, which would be most of a call on few rows. `reml`
chooses the penalties, along the `paths` of single terms. `robust` is the default errors' test, made
of `held_rows`, `events`, `sandwich` and `laws`. Both work on the matrices of `dense`. `spacing`,
`diagnostics` and `distance` are single steps.
"""
