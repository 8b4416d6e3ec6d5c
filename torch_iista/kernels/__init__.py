"""The fused CPU path: a second copy of some rules, which tests hold to the first.

Importing any module here loads numba, so layers name these modules and do not import them.

With G = WᵀA and b = Wᵀy, the gradient is Gx − b. That needs only the rows of G where x is not 0, so
a kernel of `stack/` takes each signal through all layers while those rows are in the cache. It
multiplies by A and W instead if a code grows dense, if the layers differ in γ, or if G would exceed
256 MiB or cost more to make than it saves. The backward kernels keep only each layer's x, and
assume that the first one was 0.

All calls into private parts of PyTorch and numba are in `support/torch_internals.py` and
`compiler.py`. If such a part is missing, everything runs in plain PyTorch, with one warning.
"""

from torch_iista.layers.stack_kernel import FusedKernel

__all__ = ["FusedKernel"]
