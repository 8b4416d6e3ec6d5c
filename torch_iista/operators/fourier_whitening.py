"""The damped preconditioner of a convolution, whose AAᴴ is nearly diagonal in frequency.

The residual is padded, divided in frequency by AAᴴ + γI, and cropped. That map is symmetric and
positive, so the whitened loss has the same exact fits. Each channel, and each phase of the stride,
is one row of a small matrix at each frequency.
"""

import math
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn import functional

from torch_iista.operators.filter_bank import in_phases, out_of_phases
from torch_iista.operators.overlap import USUAL_DAMPING, Overlap, single_atoms
from torch_iista.operators.snapshots import recalled
from torch_iista.operators.whitening import Map, Preconditioner, refined
from torch_iista.support.tensors import (
    derived,
    has_no_derivative,
    narrowed,
    norm,
    real_parts,
    safe_divisor,
    widened,
)

if TYPE_CHECKING:
    from torch_iista.operators.convolution import Convolution

#: The border's effect is measured at each power of 10 between these, times mean(s²), as γ.
_LOWEST, _HIGHEST = -5.0, 2.0
#: After so many power steps, the estimate of a largest curvature is raised by this factor.
_POWER_STEPS, _MARGIN = 16, 1.1
#: The filters whose overlap with the others is measured.
_MOST_PICKED = 16


class FourierWhitening(Preconditioner):
    """W ∝ (AAᴴ + γI)⁻¹A, for unit-norm filters and signals of one size. Compare `Whitening`."""

    #: With less, a smooth filter's cut at the border is amplified so much that it sets the step.
    light_damping = 0.05

    def __init__(self, A: "Convolution", size: tuple[int, ...]) -> None:
        self.A = A = A.of_size(size)
        self.filters, self.size = A.filters, size
        filters, positions = in_phases(A.filters, A.stride), A.code_shape[1:]
        self.dims = tuple(range(-len(positions), 0))
        self.atoms = math.prod(A.code_shape)
        self.rank = min(filters.shape[:2]) * math.prod(positions)
        # With a filter's width of room, the ends of a signal hardly see each other.
        self.lengths = [
            _quick_length(count + taps)
            for count, taps in zip(positions, filters.shape[2:], strict=True)
        ]

    def predict(self, x: Tensor) -> Tensor:
        return self.A(x)

    def pullback(self, gamma: Tensor, factor: Tensor | float = 1.0) -> Map:
        scale = factor / self._own_curvature(gamma)
        return lambda residual: self._pulled_back(residual * scale, gamma)

    def norm(self, gamma: Tensor) -> Tensor:
        """‖WᴴA‖₂, from above.

        Whitening amplifies the sharp edge at which the border cuts an atom off, so this is more
        than for an endless signal. Its logarithm is interpolated between measured dampings.
        """
        place = (gamma * self.rank / self.atoms).log10().clamp(_LOWEST, _HIGHEST)
        shares = (1 - (place[..., None] - _decades(place)).abs()).relu()
        excess = (shares * self._border_excess.log()).sum(-1).exp()
        return excess * self._endless_peak(gamma) / self._own_curvature(gamma)

    @derived
    def overlap(self) -> Overlap:
        """That of WᴴA at the usual damping, for atoms that are far from the border."""
        small = self._cut_down
        filters, *positions = small.A.code_shape
        picked = single_atoms((filters, *[1] * len(positions)), _MOST_PICKED, self.filters)
        room = [side for n in positions[::-1] for side in (n // 2, (n - 1) // 2)]
        gamma = self.filters.real.new_full((), USUAL_DAMPING * self.atoms / self.rank)
        return Overlap(
            lambda x: small._pulled_back(small.A(x), gamma),
            functional.pad(picked, room),
            self.A.code_ndim,
        )

    @derived
    def _cut_down(self) -> "FourierWhitening":
        """The same for signals of three filters' width at most, which show all that is local."""
        shapes = zip(self.size, self.filters.shape[2:], self.A.stride, strict=True)
        size = tuple(min(n, 3 * width + (n - 3 * width) % step) for n, width, step in shapes)
        return FourierWhitening(self.A, size)

    @derived
    def _gram(self) -> Tensor:
        """AAᴴ at each frequency, (*frequencies, rows, rows)."""
        H = self._transform(widened(in_phases(self.filters, self.A.stride)))
        H = H.movedim((0, 1), (-1, -2))
        return H @ H.mH

    @derived
    def _spectrum(self) -> list[Tensor]:
        """Its eigenvalues and eigenvectors, without gradients, as they act on `real_parts`."""
        powers, basis = _eigenpairs(self._gram.detach())
        powers = torch.cat([powers, powers], -1)
        return [narrowed(each, self.filters) for each in (powers, _as_real(basis))]

    @derived
    def _powers(self) -> Tensor:
        """All its eigenvalues, with gradients."""
        if has_no_derivative(self.filters):
            return self._spectrum[0].chunk(2, -1)[0].flatten()
        return narrowed(torch.linalg.eigvalsh(self._gram).clamp(min=0), self.filters).flatten()

    @derived
    def _border_excess(self) -> Tensor:
        """The largest curvature over that of an endless signal, at each of `_decades`."""
        small, ndim = self._cut_down, self.A.code_ndim
        gamma = 10 ** _decades(self.filters.real).view(-1, *[1] * ndim)
        gamma = gamma * self.atoms / self.rank
        x = torch.arange(1, small.atoms + 1, device=gamma.device) ** 2 % 1009 - 504
        x, dims = x.view(small.A.code_shape).to(self.filters.dtype), tuple(range(-ndim, 0))
        for _ in range(_POWER_STEPS):
            x = small._pulled_back(small.A(x / safe_divisor(norm(x, dims))), gamma)
        return (_MARGIN * norm(x, dims) / small._endless_peak(gamma)).clamp(min=1).flatten()

    def _own_curvature(self, gamma: Tensor) -> Tensor:
        """The mean of the diagonal of Aᴴ(AAᴴ + γI)⁻¹A."""
        rows, shares = self._gram.shape[-1], self._powers / (self._powers + gamma[..., None])
        return safe_divisor(shares.mean(-1) * rows / len(self.filters))

    def _endless_peak(self, gamma: Tensor) -> Tensor:
        largest = safe_divisor(self._powers.amax(0))
        return largest / (largest + gamma)

    def _pulled_back(self, residual: Tensor, gamma: Tensor) -> Tensor:
        """Aᴴ(AAᴴ + γI)⁻¹·residual."""
        if not residual.numel():  # which FFTs refuse
            return self.A.adjoint(residual)
        margins, stride = self.A.margins(self.size), self.A.stride
        phases = in_phases(functional.pad(residual, margins), stride)
        # In real numbers, since ONNX has no complex products.
        rows = self.dims[0] - 1
        parts = real_parts(self._transform(phases), rows).movedim(rows, -1)
        spectra = torch.complex(*self._solved(parts, gamma).movedim(-1, rows).chunk(2, rows))
        back = torch.fft.ifftn if phases.is_complex() else torch.fft.irfftn
        whole = back(spectra, self.lengths, self.dims)
        kept = [
            slice(first, first + n) for first, n in zip(margins[-2::-2], self.size, strict=True)
        ]
        return self.A.adjoint(out_of_phases(whole, stride)[(..., *kept)])  # type: ignore[index]

    def _solved(self, spectra: Tensor, gamma: Tensor) -> Tensor:
        powers, basis = self._spectrum

        def divided(vectors: Tensor) -> Tensor:
            if powers.shape[-1] == 2:  # one row, which needs no basis
                return vectors / (powers + gamma)
            return _times(basis, _times(basis.mT, vectors) / (powers + gamma))

        if has_no_derivative(self.filters):
            return divided(spectra)
        return refined(spectra, divided, partial(_times, self._change))

    @derived
    def _change(self) -> Tensor:
        return narrowed(_as_real(self._gram - self._gram.detach()), self.filters)

    def _transform(self, phases: Tensor) -> Tensor:
        transform = torch.fft.fftn if phases.is_complex() else torch.fft.rfftn
        return transform(phases, self.lengths, self.dims)


def _decades(like: Tensor) -> Tensor:
    return torch.arange(_LOWEST, _HIGHEST + 1, dtype=like.dtype, device=like.device)


def _as_real(matrices: Tensor) -> Tensor:
    """The real matrices that do to `real_parts` what these do to complex vectors."""
    return torch.cat([real_parts(matrices, -2), real_parts(1j * matrices, -2)], -1)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each frequency's matrix times its vector, for each signal."""
    matrices = matrices.flatten(0, -3)
    signals = vectors.reshape(-1, *matrices.shape[:2])
    return torch.einsum("fij,bfj->bfi", matrices, signals).reshape(vectors.shape)


@recalled
def _eigenpairs(gram: Tensor) -> list[Tensor]:
    powers, basis = torch.linalg.eigh(gram)
    return [powers.clamp(min=0), basis]


def _quick_length(least: int) -> int:
    """The next length with no prime factor above 7, which an FFT takes quickly."""
    unit = 2 ** max(0, int(least).bit_length() - 4)
    return next(unit * each for each in (*range(1, 11), 12, 14, 15, 16) if unit * each >= least)
