"""All that touches n rows.

    sweep(rows, wants) → sums

A `point` is one model's coefficients, with its family. A `want` names some sums at a point. Code
that needs sums awaits them (`asking`), and cannot start a pass. The `sweeper` gathers the wants of
all the models that are waiting, and serves them in one sweep: it codes each block of rows once,
and `lanes` works on several points at a time.
"""
