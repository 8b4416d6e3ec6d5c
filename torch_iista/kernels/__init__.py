"""The fused CPU path: a second copy of some rules, which tests hold to the first.

Importing any module here loads numba, so layers name these modules and do not import them.
"""

from torch_iista.layers.stack_kernel import FusedKernel

__all__ = ["FusedKernel"]
