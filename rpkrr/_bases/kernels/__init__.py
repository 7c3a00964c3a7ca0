"""The paper's kernels and sketches, as bases.

The sketched space is spanned by the columns of k(x, X) Sᵀ. `routes` chooses how to compute
with it and returns a `Basis`, with a map to features that are orthonormal in the kernel's
norm. An `Expansion` evaluates the kernel; a `Spline` is the same space, for Sobolev kernels,
as piecewise polynomials. The statistics never know which route ran.
"""
