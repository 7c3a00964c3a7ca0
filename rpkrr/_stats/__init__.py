"""From the rows to a p-value, in one direction:

side (the null model's columns) -> summary (the pass over the rows) -> spectrum -> forms (the
candidate λ) -> law (their null distribution) -> search (the price of trying several).

`sandwich` and `guard` change the law for other noise, and `diagnostics` says when to.
"""
