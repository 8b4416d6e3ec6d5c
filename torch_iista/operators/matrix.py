"""A dense matrix as an operator."""

import torch
from torch import Tensor

from torch_iista.operators.base import Operator, rounded_norm
from torch_iista.operators.snapshots import recalled, snapshot
from torch_iista.operators.whitening import SolvedWhitening, SpectralWhitening, Whitening, apply
from torch_iista.tensors import (
    Array,
    as_tensor,
    derived,
    is_traced,
    nonzero,
    norm,
    require_finite,
    widened,
    working_dtype,
)


class Matrix(Operator):
    """A of shape (m, n), or (B, m, n) for one dictionary per signal."""

    def __init__(self, A: Tensor) -> None:
        if A.ndim < 2 or 0 in A.shape[-2:]:
            raise ValueError(
                f"A must have shape (m, n) or (B, m, n) with m, n ≥ 1, not {tuple(A.shape)}"
            )
        require_finite(A, "A")
        self.A = A.to(working_dtype(A.dtype, A.dtype))
        self._promoted: dict[torch.dtype, Matrix] = {}

    def __call__(self, x: Tensor) -> Tensor:
        return apply(self.A, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return apply(self.A.mH, y)

    def bind(self, y: Tensor) -> "Matrix":
        A = self.A
        if y.shape[-1:] != A.shape[-2:-1] or (A.ndim > 2 and y.shape != A.shape[:-1]):
            wanted = f"(..., {A.shape[0]})" if A.ndim == 2 else tuple(A.shape[:-1])
            raise ValueError(
                f"A has shape {tuple(A.shape)}, so y must have shape {wanted} with signals as "
                f"rows, not {tuple(y.shape)}"
            )
        if y.device != A.device:
            raise ValueError(f"A is on {A.device}, but y is on {y.device}")
        dtype = working_dtype(A.dtype, y.dtype)
        if dtype == A.dtype:
            return self
        if is_traced():
            return Matrix(A.to(dtype))
        if dtype not in self._promoted:
            with torch.inference_mode(False):
                self._promoted[dtype] = Matrix(A.to(dtype))
        return self._promoted[dtype]

    def select(self, rows: Tensor) -> "Matrix":
        return self if self.A.ndim == 2 else Matrix(self.A.flatten(0, -3)[rows])

    def detach(self) -> "Matrix":
        return Matrix(self.A.detach()) if self.requires_grad else self

    @property
    def dtype(self) -> torch.dtype:
        return self.A.dtype

    @property
    def code_shape(self) -> tuple[int, ...]:
        return (self.A.shape[-1],)

    @property
    def requires_grad(self) -> bool:
        return self.A.requires_grad

    @derived
    def squared_norm(self) -> Tensor:
        (exact,) = _largest_power(self.A)
        rounded = rounded_norm(exact, self.dtype)
        return rounded if self.A.ndim == 2 else rounded[..., None]

    @derived
    def atom_norms(self) -> Tensor:
        return nonzero(norm(self.A, (-2,)).squeeze(-2))

    @derived
    def normalized(self) -> "Matrix":
        return Matrix(self.A / self.atom_norms[..., None, :])

    @derived
    def whitening(self) -> Whitening:
        """The preconditioner (AAᴴ + γI)⁻¹ for every γ. Meant for a `normalized` matrix."""
        # Under a transform, A may carry a derivative that `requires_grad` does not show.
        is_constant = not self.A.requires_grad and (
            torch.compiler.is_compiling() or not is_traced()
        )
        return SpectralWhitening(self.A) if is_constant else SolvedWhitening(self.A)


@recalled
def _largest_power(A: Tensor) -> list[Tensor]:
    A = widened(A)
    gram = A @ A.mH if A.shape[-2] <= A.shape[-1] else A.mH @ A
    return [torch.linalg.eigvalsh(gram)[..., -1]]


def as_operator(A: Array | Operator) -> Operator:
    """The operator of A. Its factorisations are kept while A lives and does not change."""
    return A if isinstance(A, Operator) else snapshot(Matrix, as_tensor(A, "A"), owner=A)
