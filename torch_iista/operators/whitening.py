"""The damped preconditioner of the adaptive layer, for a matrix with unit-norm columns.

W = c·(AAᴴ + γI)⁻¹A,    with c such that trace(WᴴA) is the number of non-zero atoms
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_iista.operators.overlap import USUAL_DAMPING, Factors, Overlap, overlap_of_matrix
from torch_iista.operators.snapshots import recalled
from torch_iista.support.tensors import derived, matvec, narrowed, norm, safe_divisor, widened


class Whitening(Factors, ABC):
    #: γ for exact data, as a share of the mean of A's squared singular values.
    light_damping = 1e-3

    def __init__(self, A: Tensor) -> None:
        self.atoms = (A != 0).any(-2).sum(-1, keepdim=True).clamp(min=1).to(A.real.dtype)
        #: The rank that so many atoms have if they are in general position.
        self.rank = self.atoms.clamp(max=A.shape[-2])
        #: A's squared singular values, in increasing order.
        self.powers: Tensor
        self.A = A

    @abstractmethod
    def project(self, y: Tensor) -> Tensor:
        """The measurements in the form that `gradient` takes."""

    @abstractmethod
    def gradient(self, x: Tensor, projected: Tensor, gamma: Tensor) -> Tensor:
        """Wᴴ(Ax − y)."""

    def weights(self, gamma: Tensor) -> Tensor:
        """c / (s² + γ), for each singular value s."""
        inverse = 1 / (self.powers + gamma)
        return inverse * self.atoms / safe_divisor((inverse * self.powers).sum(-1, keepdim=True))

    def norm(self, gamma: Tensor) -> Tensor:
        """‖WᴴA‖₂."""
        return (self.weights(gamma) * self.powers)[..., -1:]

    @derived
    def overlap(self) -> Overlap:
        """That of WᴴA, at the usual damping."""
        gamma, nothing = USUAL_DAMPING * self.atoms / self.rank, self.A.new_zeros(())
        return overlap_of_matrix(lambda x: self.gradient(x, nothing, gamma), self.A)


class SpectralWhitening(Whitening):
    """For a constant A = U·rows: in the basis U, each γ is just a weight on each row."""

    def __init__(self, A: Tensor) -> None:
        super().__init__(A)
        self.basis, self.rows, self.powers = _spectrum(A)

    def project(self, y: Tensor) -> Tensor:
        return matvec(self.basis.mH, y)

    def gradient(self, x: Tensor, projected: Tensor, gamma: Tensor) -> Tensor:
        return matvec(self.rows.mH, self.weights(gamma) * (matvec(self.rows, x) - projected))


@recalled
def _spectrum(A: Tensor) -> list[Tensor]:
    exact = widened(A)
    if A.shape[-2] <= A.shape[-1]:
        basis = torch.linalg.eigh(exact @ exact.mH).eigenvectors  # a third of an SVD's cost
    else:
        basis = torch.linalg.svd(exact, full_matrices=False).U.flip(-1)
    rows = basis.mH @ exact
    # Along a row that is only rounding, noise in y would push x on for ever.
    lengths = norm(rows / safe_divisor(norm(exact, (-2,))), (-1,))
    rows = rows.where(lengths > 4 * torch.finfo(A.dtype).eps * lengths.amax(-2, keepdim=True), 0)
    return [narrowed(each, A) for each in (basis, rows, rows.abs().square().sum(-1))]


class SolvedWhitening(Whitening):
    """For an A that is differentiated: singular vectors have no derivative where values repeat."""

    def __init__(self, A: Tensor) -> None:
        super().__init__(A)
        exact = widened(A)
        self.is_wide = A.shape[-2] <= A.shape[-1]
        self.gram = exact @ exact.mH if self.is_wide else exact.mH @ exact
        self.powers = narrowed(torch.linalg.eigvalsh(self.gram).clamp(min=0), A)

    def project(self, y: Tensor) -> Tensor:
        return y

    def gradient(self, x: Tensor, projected: Tensor, gamma: Tensor) -> Tensor:
        gram = self.gram
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        damped = gram + gamma.to(gram.device).unsqueeze(-1) * identity
        # With γ > 0 it has an inverse, and `inv` would stall a GPU to check that.
        inverse = narrowed(torch.linalg.inv_ex(damped).inverse, x)
        scale = self.weights(gamma)[..., :1] * (self.powers[..., :1] + gamma)
        residual = matvec(self.A, x) - projected
        if self.is_wide:
            return scale * matvec(self.A.mH, matvec(inverse, residual))
        return scale * matvec(inverse, matvec(self.A.mH, residual))
