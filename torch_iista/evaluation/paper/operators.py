"""Quicker exact products for problems that each have their own matrix."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_iista.operators import Matrix, Operator
from torch_iista.problems import LeastSquares


class MatrixStack(Matrix):
    """(B, m, n) matrices multiplied by NumPy, which beats PyTorch at matrix-vector products."""

    # The products are the same, so all that is derived from the matrices still holds.
    squared_norm, atom_norms = Matrix.squared_norm, Matrix.atom_norms
    as_matrix, normalized = Matrix.as_matrix, Matrix.normalized

    def __call__(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self.A.numpy() @ x.numpy()[..., None])[..., 0]

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.from_numpy(y.numpy()[:, None] @ self.A.numpy())[:, 0]

    def select(self, rows: Tensor) -> "MatrixStack":
        return self if len(rows) == len(self.A) else MatrixStack(self.A[rows])


class Diagonal(Operator):
    """A positive diagonal matrix for each signal, given as (B, n)."""

    def __init__(self, entries: Tensor) -> None:
        self.entries = entries

    def __call__(self, x: Tensor) -> Tensor:
        return self.entries * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.entries * y

    def bind(self, y: Tensor) -> "Diagonal":
        return self

    def select(self, rows: Tensor) -> "Diagonal":
        return Diagonal(self.entries[rows])

    @property
    def dtype(self) -> torch.dtype:
        return self.entries.dtype

    @property
    def code_shape(self) -> tuple[int, ...]:
        return (self.entries.shape[-1],)

    @property
    def squared_norm(self) -> Tensor:
        return self.entries.amax(-1, keepdim=True).square()

    @property
    def atom_norms(self) -> Tensor:
        return self.entries

    @property
    def normalized(self) -> "Diagonal":
        return Diagonal(torch.ones_like(self.entries))

    @property
    def requires_grad(self) -> bool:
        return False


def diagonalize(A: Tensor, y: Tensor) -> tuple[LeastSquares, Callable[[Tensor], Tensor]]:
    """The problem in z = Vᵀx, where a product costs n and not m·n, and the map back to x.

    Gradient descent from 0 takes the same steps, of the same lengths, in any orthonormal basis.
    No method that thresholds does.
    """
    U, s, Vh = torch.linalg.svd(A, full_matrices=False)
    return LeastSquares(Diagonal(s), MatrixStack(U).adjoint(y)), MatrixStack(Vh).adjoint
