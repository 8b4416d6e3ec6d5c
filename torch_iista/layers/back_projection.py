"""The fixed matrices W with which the LISTA family turns a residual into a step on x."""

import torch
from torch import Tensor

from torch_iista.operators.whitening import Factors
from torch_iista.support.tensors import derived, narrowed, safe_divisor, squares, widened

#: The damping δ, as a share of the mean of A's squared singular values. More trains worse.
_DAMPING = 0.01
#: How much more noise than a matched filter the exact W may pass. Condition 50 gives 6.4.
_MOST_NOISE = 8.0


class BackProjection(Factors):
    """Aᴴ, or the `analytic` W of ALISTA: the rows of A⁺, each scaled so that diag(WA) = 1.

    If `damped`, the analytic W is c·Aᴴ(AAᴴ + δI)⁻¹, with c such that diag(WA) has a mean of 1.
    """

    damped = False

    def __init__(self, A: Tensor, analytic: bool, damped: bool = False) -> None:
        self.A, self.analytic, self.damped = A, analytic, damped

    @derived
    def W(self) -> Tensor:
        """(..., n, m)."""
        if not self.analytic:
            return self.A.mH
        inverse, leverage = self._inverse()
        if self.damped:  # to scale up a weak atom's row would undo the damping
            leverage = leverage.mean(-2, keepdim=True)
        return narrowed(inverse / safe_divisor(leverage), self.A)

    @derived
    def needs_damping(self) -> bool:
        """Whether the exact W drowns codes: in noise, or weak atoms' in those of strong ones."""
        inverse, leverage = self._inverse()
        scale = (leverage > 0) / safe_divisor(leverage)
        power = squares(inverse * scale).sum((-2, -1)) * squares(widened(self.A)).sum((-2, -1))
        atoms, rank = (leverage > 0).sum((-2, -1)), leverage.sum((-2, -1))
        # `scale` is the squared norm of a row of WA: atoms/rank if even. The bound is empirical.
        is_uneven = scale.sum((-2, -1)) / atoms > 1.5 * atoms / rank + 3
        return bool((is_uneven | (power > (_MOST_NOISE * atoms) ** 2)).any())

    def _inverse(self) -> tuple[Tensor, Tensor]:
        """A⁺ or its damped form, and the diagonal of its product with A, as a column."""
        A = widened(self.A)
        if self.damped:
            is_wide = A.shape[-2] <= A.shape[-1]
            gram = A @ A.mH if is_wide else A.mH @ A
            delta = _DAMPING * safe_divisor(gram.diagonal(0, -2, -1).real.mean(-1, keepdim=True))
            gram = gram + delta.expand(gram.shape[:-1]).diag_embed()
            solved = torch.linalg.inv_ex(gram).inverse
            inverse = A.mH @ solved if is_wide else solved @ A.mH
        else:
            inverse = torch.linalg.pinv(A, rtol=torch.finfo(self.A.dtype).eps * max(A.shape[-2:]))
        return inverse, (inverse * A.mT).sum(-1, keepdim=True).real

    @derived
    def norm(self) -> Tensor:
        """‖WA‖₂, in a shape that broadcasts to the codes."""
        norm = safe_divisor(narrowed(torch.linalg.matrix_norm(widened(self.W @ self.A), 2), self.A))
        return norm if self.A.ndim == 2 else norm[..., None]

    @derived
    def entry_size(self) -> Tensor:
        """The root mean square of W's entries."""
        return self.W.detach().abs().square().mean((-2, -1), keepdim=True).sqrt()
