"""Sparse coding with no training and nothing to tune."""

from torch import Tensor

from torch_iista.layers import AdaptiveIISTALayer
from torch_iista.problems import LeastSquares
from torch_iista.solver import solve
from torch_iista.tensors import Array


def sparse_encode(A: Array, y: Array, *, nonnegative: bool = False) -> Array:
    """The sparse codes of y."""
    layer = AdaptiveIISTALayer(k_i=0.07, rho=2.5, learn=False, nonnegative=nonnegative)
    x = solve(LeastSquares(A, y), layer, max_iter=2000).x
    return x if isinstance(y, Tensor) else x.numpy()
