"""The fixed matrices W with which the LISTA family turns a residual into a step on x."""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_iista.operators import Matrix
from torch_iista.tensors import derived, is_traced, nonzero, widened


class BackProjection:
    """Aᴴ, or the `analytic` W of ALISTA: the rows of A⁺, each scaled so that diag(WA) = 1."""

    def __init__(self, A: Tensor, analytic: bool) -> None:
        self.A, self.analytic = A, analytic

    @derived
    def W(self) -> Tensor:
        """(..., n, m)."""
        if not self.analytic:
            return self.A.mH
        A = widened(self.A)
        inverse = torch.linalg.pinv(A, rtol=torch.finfo(self.A.dtype).eps * max(A.shape[-2:]))
        leverage = (inverse * A.mT).sum(-1, keepdim=True).real
        return (inverse / nonzero(leverage)).to(self.A.dtype)

    @derived
    def norm(self) -> Tensor:
        """‖WA‖₂, in a shape that broadcasts to the codes."""
        norm = nonzero(torch.linalg.matrix_norm(self.W @ self.A, 2))
        return norm if self.A.ndim == 2 else norm[..., None]

    @derived
    def entry_size(self) -> Tensor:
        """The root mean square of W's entries."""
        return self.W.detach().abs().square().mean((-2, -1), keepdim=True).sqrt()


_known: WeakKeyDictionary[Matrix, dict[bool, BackProjection]] = WeakKeyDictionary()


def back_projection(matrix: Matrix, analytic: bool) -> BackProjection:
    """Computed once for each operator. An operator is a snapshot of A, so W cannot go stale."""
    fresh = BackProjection(matrix.A, analytic)
    return fresh if is_traced() else _known.setdefault(matrix, {}).setdefault(analytic, fresh)
