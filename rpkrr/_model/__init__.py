"""From lists of terms to fitted weighted regressions, held as small matrices.

`terms` says what a term is, and `term_lists` which terms a call asks for. A `model` lays them out
as a design matrix. `working_model` makes the passes and `irls` repeats them for a family. `nulls`
and `fits` choose the penalties, and grow the terms until `adequacy` finds nothing missed.
"""
