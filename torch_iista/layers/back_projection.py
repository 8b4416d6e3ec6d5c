"""The fixed matrices W with which the LISTA family turns a residual into a step on x."""

import torch
from torch import Tensor

from torch_iista.operators.whitening import Factors
from torch_iista.support.tensors import derived, narrowed, safe_divisor, widened


class BackProjection(Factors):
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
        return narrowed(inverse / safe_divisor(leverage), self.A)

    @derived
    def norm(self) -> Tensor:
        """‖WA‖₂, in a shape that broadcasts to the codes."""
        norm = safe_divisor(narrowed(torch.linalg.matrix_norm(widened(self.W @ self.A), 2), self.A))
        return norm if self.A.ndim == 2 else norm[..., None]

    @derived
    def entry_size(self) -> Tensor:
        """The root mean square of W's entries."""
        return self.W.detach().abs().square().mean((-2, -1), keepdim=True).sqrt()
