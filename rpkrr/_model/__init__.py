"""From the caller's question to a fitted weighted regression, held as small matrices.

`hypotheses` and `terms` say which columns the null model has and which are tested. `regression`
runs the pass and fits the null (`null_fit`), `spectrum` diagonalises each tested kernel, and
`ridge` fits the curve with λ from `smoothing`.
"""
