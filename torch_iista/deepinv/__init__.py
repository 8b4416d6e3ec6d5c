"""A model for deepinv. It only calls a physics' methods, so it does not import that package."""

from torch_iista.deepinv.reconstructor import SparseReconstructor

__all__ = ["SparseReconstructor"]
