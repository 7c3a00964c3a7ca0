"""From whatever the caller holds to blocks of clean float64 rows.

    opening      `open_rows`, the way in
    columns      takes an argument apart without copying numbers, by `series`, `objects`, `labels`
    encoding     says how each column becomes a float, alike at fit and at prediction
    reader       converts any rows of one argument; `sparse` and `groups` are its special cases
    table        reads blocks of all the arguments together
    rows         runs a function over all the blocks, on the call's threads
    dataframe    picks a table's columns by their labels

For Dask, the folder `dask` takes the place of `rows`.
"""
