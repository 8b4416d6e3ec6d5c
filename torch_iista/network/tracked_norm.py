"""‖A‖² for atoms that keep changing, by a power iteration that goes on from call to call."""

import torch
from torch import Tensor, nn

from torch_iista.operators import Operator
from torch_iista.problems import LeastSquares
from torch_iista.support.tensors import is_on_host, safe_divisor
from torch_iista.support.torch_internals import is_transformed

#: The power steps of one move, and the moves for new atoms.
_STEPS, _FIRST_MOVES = 3, 6
#: The length of the noise that a move adds to the unit probe. One that has settled on a single
#: frequency could otherwise miss a higher peak that has grown at another.
_NOISE = 0.4
#: The atoms' checksum may differ by less from rounding alone, as on another device.
_LEAST_CHANGE = 1e-3


class TrackedLeastSquares(LeastSquares):
    """Least squares that is told its β, so that A need not be factorised."""

    is_least_squares = True
    smoothness: Tensor = None  # type: ignore[assignment]


class TrackedNorm(nn.Module):
    """Keeps the signal that A amplifies most, as spectral normalisation does.

    That probe moves whenever the atoms have changed, and not at each call. So a call that is
    repeated, as by a checkpoint, gives the same result, and so does evaluation mode.
    """

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.probe, self.noise = (nn.Buffer(torch.empty_like(like)) for _ in range(2))
        #: The checksum of the atoms that the probe last moved for.
        self.seen = nn.Buffer(like.new_empty(()))

    @torch.no_grad()
    def reset(self, A: Operator, atoms: Tensor) -> None:
        # With a mean, since atoms most often grow alike by taking up that of the data.
        noise = 1 + torch.randn(self.probe.shape, dtype=atoms.dtype, device=atoms.device)
        self.probe.copy_(noise / noise.norm())
        self.noise.copy_(_NOISE * self.probe)
        for _ in range(_FIRST_MOVES):
            self.probe.copy_(self._moved(A, self.probe.to(atoms.dtype)))
        self.seen.copy_(_checksum(atoms))

    def forward(self, A: Operator, atoms: Tensor) -> Tensor:
        """An estimate from below. Its gradient takes the probe as fixed."""
        with torch.no_grad():
            probe, now = self.probe.to(atoms.dtype, copy=True), _checksum(atoms).to(self.seen.dtype)
            has_changed = (now - self.seen).abs() > _LEAST_CHANGE
            if not is_on_host(has_changed) or has_changed:  # a GPU would have to wait to be asked
                probe = self._moved(A, probe).where(has_changed, probe).detach()
                if self.training and not is_transformed():
                    self.probe.copy_(probe)
                    self.seen.copy_(now.where(has_changed, self.seen))
        return safe_divisor(A.adjoint(probe).square().sum())

    def _moved(self, A: Operator, probe: Tensor) -> Tensor:
        image = probe + self.noise
        for _ in range(_STEPS):
            image = A(A.adjoint(image))
        image = image / image.abs().sum()  # lest its squares overflow
        # Atoms that are all 0 must not spoil the probe for good.
        return probe.where(image.isnan(), image / torch.linalg.vector_norm(image))


def _checksum(atoms: Tensor) -> Tensor:
    """Their sum alone would stay 0 for atoms that are kept at a mean of 0, or in pairs ±d."""
    return atoms.sum() + atoms.amax(0).sum()
