"""A dense matrix as an operator."""

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_iista.operators.base import Operator
from torch_iista.operators.whitening import SolvedWhitening, SpectralWhitening, Whitening, apply
from torch_iista.tensors import (
    Array,
    as_tensor,
    derived,
    is_concrete,
    is_traced,
    needs_gradient,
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
    def squared_norm(self) -> Tensor:  # type: ignore[override]
        A = widened(self.A)
        gram = A @ A.mH if A.shape[-2] <= A.shape[-1] else A.mH @ A
        exact = torch.linalg.eigvalsh(gram)[..., -1]
        limits = torch.finfo(self.dtype)
        if is_concrete(A) and ((exact > limits.max) | (exact > 0) & (exact < limits.tiny)).any():
            raise ValueError(f"‖A‖² is out of range for {self.dtype}: rescale A, or use float64")
        rounded = exact.to(self.A.real.dtype)
        return rounded if A.ndim == 2 else rounded[..., None]

    @derived
    def atom_norms(self) -> Tensor:  # type: ignore[override]
        return nonzero(norm(self.A, (-2,)).squeeze(-2))

    @derived
    def normalized(self) -> "Matrix":  # type: ignore[override]
        return Matrix(self.A / self.atom_norms[..., None, :])

    @derived
    def whitening(self) -> Whitening:
        """The preconditioner (AAᴴ + γI)⁻¹ for every γ. Meant for a `normalized` matrix."""
        # Under a transform, A may carry a derivative that `requires_grad` does not show.
        is_constant = not self.A.requires_grad and (
            torch.compiler.is_compiling() or not is_traced()
        )
        return SpectralWhitening(self.A) if is_constant else SolvedWhitening(self.A)


_snapshots = WeakIdKeyDictionary()


def as_operator(A: Array | Operator, owner: Array | None = None) -> Operator:
    """The operator of A, with its factorisations kept for as long as `owner` (A itself) lives.

    What is kept is compared with A by value, since `A.data.mul_(2)` or a write through NumPy
    leaves no other trace.
    """
    if isinstance(A, Operator):
        return A
    tensor = as_tensor(A, "A")
    if not is_concrete(tensor):
        return Matrix(tensor)
    if needs_gradient(tensor):
        return Matrix(tensor.clone())
    owner = A if owner is None else owner
    snapshot = _snapshots.get(owner)
    if snapshot is None or not snapshot.matches(tensor):
        snapshot = _snapshots[owner] = _Snapshot(tensor)
    return snapshot.operator


class _Snapshot:
    """A private copy of a matrix, and its operator."""

    def __init__(self, A: Tensor) -> None:
        self.memory: bytearray | None = None
        with torch.inference_mode(False):
            if A.is_cpu and A.numel():
                # Comparing bytes is many times quicker than `torch.equal`.
                self.memory = bytearray(A.nbytes)
                self.A = torch.frombuffer(self.memory, dtype=A.dtype).view(A.shape)
                self.A.copy_(A.detach())
            else:
                self.A = A.detach().clone()
            self.operator = Matrix(self.A)

    def matches(self, A: Tensor) -> bool:
        if (A.shape, A.dtype, A.device) != (self.A.shape, self.A.dtype, self.A.device):
            return False
        if self.memory is None or A.dtype == torch.bfloat16:
            return torch.equal(A, self.A)
        return self.memory == A.contiguous().numpy(force=True).data
