"""‖A‖² for atoms that keep changing, by a power iteration that goes on from call to call."""

import torch
from torch import Tensor, nn

from torch_iista.operators import Operator
from torch_iista.problems import LeastSquares
from torch_iista.support.tensors import safe_divisor
from torch_iista.support.torch_internals import is_transformed

_FIRST_STEPS = 30
#: The sum of the atoms may differ by less from rounding alone, as on another device.
_LEAST_CHANGE = 1e-3


class TrackedLeastSquares(LeastSquares):
    """Least squares that is told its β, so that A need not be factorised."""

    is_least_squares = True
    smoothness: Tensor = None  # type: ignore[assignment]


class TrackedNorm(nn.Module):
    """Keeps the signal that A amplifies most, as spectral normalisation does.

    That probe moves one step whenever the atoms have changed, and not at each call. So a call that
    is repeated, as by a checkpoint, gives the same result, and so does evaluation mode.
    """

    def __init__(self, probe: Tensor) -> None:
        super().__init__()
        self.probe = nn.Buffer(probe)
        #: The sum of the atoms that the probe last moved for.
        self.seen = nn.Buffer(probe.new_zeros(()))

    @torch.no_grad()
    def reset(self, A: Operator, atoms: Tensor) -> None:
        probe = torch.randn(self.probe.shape, dtype=atoms.dtype, device=atoms.device)
        for _ in range(_FIRST_STEPS):
            probe = _amplified(A, probe)
        self.probe.copy_(probe)
        self.seen.copy_(atoms.sum())

    def forward(self, A: Operator, atoms: Tensor) -> Tensor:
        """An estimate from below. Its gradient takes the probe as fixed."""
        with torch.no_grad():
            probe, now = self.probe.to(atoms.dtype), atoms.sum().to(self.seen.dtype)
            moved, is_same = _amplified(A, probe), (now - self.seen).abs() < _LEAST_CHANGE
            # Atoms that are all 0, or are not finite, must not spoil the probe for good.
            probe = probe.where(is_same | moved.isnan(), moved).detach()
            if self.training and not is_transformed():
                self.probe.copy_(probe)
                self.seen.copy_(self.seen.where(is_same, now))
        return safe_divisor(A.adjoint(probe).square().sum())


def _amplified(A: Operator, probe: Tensor) -> Tensor:
    image = A(A.adjoint(probe))
    return image / torch.linalg.vector_norm(image)
