"""The fused CPU path: a second copy of the two I-ISTA rules, which tests hold to the first.

These layers keep x sparse, so with G = WᵀA and b = Wᵀy the gradient Gx − b needs only the rows
of G on the support. Importing a module of this package loads numba.
"""
