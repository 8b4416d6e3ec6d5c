"""A dense matrix as an operator."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_iista.operators.base import Operator
from torch_iista.operators.overlap import Factors, Overlap, overlap_of_matrix
from torch_iista.operators.probing import rounded_norm
from torch_iista.operators.snapshots import recalled, snapshot
from torch_iista.operators.whitening import Balance, Whitening, whitening_for
from torch_iista.support.tensors import (
    Array,
    as_tensor,
    copy_with,
    derived,
    is_traced,
    matvec,
    norm,
    real_parts,
    require_finite,
    safe_divisor,
    widened,
    working_dtype,
)


class Matrix(Operator):
    """A of shape (m, n), or a batch (..., m, n) that broadcasts against y. A must not change."""

    def __init__(self, A: Tensor) -> None:
        if A.ndim < 2 or 0 in A.shape[-2:]:
            raise ValueError(
                f"A must have shape (m, n) or (B, m, n) with m, n ≥ 1, not {tuple(A.shape)}"
            )
        require_finite(A, "A", on_any_device=False)
        self.A = A.to(working_dtype(A.dtype, A.dtype))

    def __call__(self, x: Tensor) -> Tensor:
        return matvec(self.A, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return y @ self.A.conj() if self.A.ndim == 2 else matvec(self.A.mH, y)

    def bind(self, y: Tensor) -> "Matrix":
        A = self.A
        if y.shape[-1:] != A.shape[-2:-1] or (A.ndim > 2 and not self._broadcasts_with(y)):
            wanted = f"(..., {A.shape[0]})" if A.ndim == 2 else tuple(A.shape[:-1])
            hint = ". The batches broadcast, so A[..., None, :, :] serves several signals each"
            raise ValueError(
                f"A has shape {tuple(A.shape)}, so y must have shape {wanted} with signals as "
                f"rows, not {tuple(y.shape)}" + hint * (A.ndim > 2)
            )
        if y.device != A.device:
            raise ValueError(f"A is on {A.device}, but y is on {y.device}")
        dtype = working_dtype(A.dtype, y.dtype)
        if dtype == A.dtype:
            return self
        return self.derive(dtype, lambda: self._promoted(dtype))

    def _broadcasts_with(self, y: Tensor) -> bool:
        pairs = zip(self.A.shape[-3::-1], y.shape[-2::-1], strict=False)
        return all(own == size or 1 in (own, size) for own, size in pairs)

    def broadcast(self, y: Tensor) -> Tensor:
        if self.A.ndim == 2:
            return y
        return y.expand(torch.broadcast_shapes(self.A.shape[:-1], y.shape)).contiguous()

    def _promoted(self, dtype: torch.dtype) -> "Matrix":
        with nullcontext() if is_traced() else torch.inference_mode(False):
            return copy_with(self, A=self.A.to(dtype))

    def in_precision(self, dtype: torch.dtype) -> "Matrix":
        """Its two products in half precision, in which it cannot be factorised."""
        return copy_with(self, A=self.A.to(dtype))

    def as_matrix(self) -> "Matrix":
        return self

    def select(self, rows: Tensor) -> "Matrix":
        """Each signal takes its matrix with it, and all that has been derived from that."""
        if self.A.ndim == 2:
            return self

        def pick(held: Any) -> Any:
            if isinstance(held, Tensor):
                return held.flatten(0, self.A.ndim - 3)[rows]
            if isinstance(held, Factors):
                return copy_with(held, **{name: pick(each) for name, each in vars(held).items()})
            return held.select(rows) if isinstance(held, Matrix) else held

        factors = {"A", "squared_norm", "atom_norms", "normalized", "whitening", "balance"}
        known = vars(self).keys() & factors
        other = copy_with(self, **{name: pick(vars(self)[name]) for name in known})
        kept = self._kept.items()
        other._kept = {key: pick(each) for key, each in kept if isinstance(each, Factors)}
        return other

    def detach(self) -> "Matrix":
        return copy_with(self, A=self.A.detach()) if self.requires_grad else self

    @property
    def device(self) -> torch.device:
        return self.A.device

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
        rounded = rounded_norm(self.exact_powers[..., -1], self.A)
        return rounded if self.A.ndim == 2 else rounded[..., None]

    @derived
    def exact_powers(self) -> Tensor:
        return _powers(self.A)[0]

    @property
    def powers(self) -> Tensor:
        """The squared singular values, in increasing order. `whitening` may have found them."""
        return self.whitening.powers if "whitening" in vars(self) else self.exact_powers

    @derived
    def atom_norms(self) -> Tensor:
        return safe_divisor(norm(self.A, (-2,)).squeeze(-2))

    @derived
    def is_used(self) -> Tensor:
        """Whether each column has an entry that is not 0."""
        return (self.A != 0).any(-2)

    @derived
    def rows(self) -> Tensor:
        """Aᵀ with each atom in one piece of memory, so that a few are quick to read."""
        return self.A.mT.contiguous()

    @derived
    def row_norms(self) -> Tensor:
        """`atom_norms` of a real matrix, with a quicker gradient that `torch.func` cannot take."""
        return _RowNorms.apply(self.rows)

    @derived
    def normalized(self) -> "Matrix":
        return Matrix(self.A / self.atom_norms[..., None, :])

    @derived
    def in_real_parts(self) -> "Matrix":
        """For a complex A, the real matrix that maps real codes to the `real_parts` of Ax."""
        return Matrix(real_parts(self.A, -2))

    @derived
    def whitening(self) -> Whitening:
        """The preconditioner (AAᴴ + γI)⁻¹ for every γ. Meant for a `normalized` matrix."""
        return whitening_for(self.A)

    @derived
    def balance(self) -> Balance:
        unit = self.normalized
        return Balance(unit.A, lambda: unit.whitening)

    @derived
    def overlap(self) -> Overlap:
        """That of AᴴA. Meant for a `normalized` matrix."""
        return overlap_of_matrix(lambda x: self.adjoint(self(x)), self.A)


class _RowNorms(torch.autograd.Function):
    """Autograd would take five passes over the rows for this gradient, and keep a copy of them."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        blocks = rows.split(1024)  # whose temporaries stay in the cache
        norms = safe_divisor(torch.cat([norm(block, (-1,))[:, 0] for block in blocks]))
        ctx.save_for_backward(rows, norms)
        return norms

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        rows, norms = ctx.saved_tensors
        return rows * (gradient / norms).unsqueeze(-1)


@recalled
def _powers(A: Tensor) -> list[Tensor]:
    A = widened(A)
    gram = A @ A.mH if A.shape[-2] <= A.shape[-1] else A.mH @ A
    return [torch.linalg.eigvalsh(gram)]


def as_operator(A: Array | Operator) -> Operator:
    """The operator of A. Its factorisations are kept while A lives and does not change."""
    if isinstance(A, Operator):
        return A
    tensor = as_tensor(A, "A")
    # A list, a data frame and the like cannot be told apart from their successors at one address.
    return snapshot(Matrix, tensor, owner=A if isinstance(A, Array) else tensor)
