"""The compiled core.

Python owns the arrays and the threads. Each function here checks shapes and works on one block, and
any long loop releases the GIL. `loops` wraps the C vector loops, `local` those of B-splines and
factors, `powers` those of one curve and `glm` those of the families. `reading`, `coding` and
`cells` read columns, code them and cross their levels. `linalg` is the one shim over LAPACK, and
`tail` gives the law of a quadratic form. `blocks` multiplies the small blocks of nested random
effects. `attributes` has the descriptors that every step reads. Cython itself writes `views`.

The rest is the algebra that follows a sweep, on the matrices of `dense`. `roots` multiplies a
model's functions and factorises them, and `bands` eliminates a grown curve. `reml` chooses the
penalties, along the `paths` of single terms. `alternative` finds the tested kernels' `spectra`,
scores and candidates. `independent` tests them under errors="iid", with the `guard` and `jumps`;
and `robust` by default, with `held_rows`, `events`, `sandwich` and `laws`. Both end in the
`distance` and in the calibrated `search`, whose `overlap` comes from the `sampler`. `spacing` and
`diagnostics` are single steps.
"""
