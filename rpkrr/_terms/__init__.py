"""Terms and their penalties. None of this sees y.

`terms` says what a term is, and `term_lists` and `specifications` which terms a call asks for. A
`model` lays them out as a design matrix.
"""
