"""Kernels that take each signal through a whole stack of layers, with one module for each rule.

These rules keep x sparse, so with G = WᵀA and b = Wᵀy the gradient Gx − b needs only the rows of
G on the support. `forward.py` makes that gradient for any rule.
"""
