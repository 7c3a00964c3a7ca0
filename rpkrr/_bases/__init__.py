"""The functions that make up the columns of a design matrix: splines, factors and kernels."""
