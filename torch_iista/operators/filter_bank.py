"""The norms of a strided convolution, which hold for signals of every size."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torch_iista.operators.probing import rounded_norm
from torch_iista.operators.snapshots import recalled
from torch_iista.support.tensors import (
    derived,
    is_exported,
    narrowed,
    norm,
    safe_divisor,
    untraced,
    widened,
)

#: Frequencies sampled for each degree of the response, by the number of dimensions. The bound is
#: then at most 1.7%, 3.5% and 12% over. Volumes take fewer, to spare memory.
_OVERSAMPLING = {1: 12, 2: 12, 3: 8}


class FilterBank:
    """Filters (K, C, ...) whose values do not change, and their stride."""

    #: The whitening for the size of signal that was last met.
    last_whitening: Any = None

    def __init__(self, filters: Tensor, stride: tuple[int, ...]) -> None:
        self.filters, self.stride = filters, stride

    @derived
    def norms(self) -> Tensor:
        return safe_divisor(norm(self.filters, tuple(range(1, self.filters.ndim)))).squeeze(1)

    @derived
    def normalized(self) -> "FilterBank":
        return FilterBank(self.filters / self.norms.unsqueeze(1), self.stride)

    @derived
    def squared_norm(self) -> Tensor:
        """A bound on ‖A‖²: any finite signal is a cut-out of an endless one."""
        (peak,) = _peak_power(in_phases(self.filters, self.stride))
        return rounded_norm(peak, self.filters)

    def sharpened(self, gamma: float) -> "FilterBank":
        """Filters of the same size whose response is about (HHᴴ + γI)⁻¹H. They take no gradient."""
        compute = partial(_damped_inverse, self.filters, math.prod(self.stride), gamma)
        is_constant = is_exported() and type(self.filters) is Tensor  # ONNX cannot solve for them
        return FilterBank(untraced(compute) if is_constant else compute(), self.stride)


def in_phases(signals: Tensor, stride: tuple[int, ...]) -> Tensor:
    """(..., C, *size) at stride 1: each phase of the stride becomes a channel of its own."""
    first = -len(stride)
    for step in stride:
        signals = signals.movedim(first, -1)
        signals = functional.pad(signals, (0, -signals.shape[-1] % step))
        signals = signals.unflatten(-1, (-1, step)).movedim(-1, first - 1)
        signals = signals.flatten(first - 2, first - 1)
    return signals


def out_of_phases(phases: Tensor, stride: tuple[int, ...]) -> Tensor:
    """Undoes `in_phases`, but for its padding."""
    first = -len(stride)
    for step in reversed(stride):
        phases = phases.unflatten(first - 1, (-1, step)).movedim(first - 1, -1)
        phases = phases.flatten(-2).movedim(-1, first)
    return phases


def _damped_inverse(given: Tensor, spacing: int, gamma: float) -> Tensor:
    filters, dims, size = widened(given.detach()), tuple(range(2, given.ndim)), given.shape[2:]
    H = torch.fft.fftn(filters, [2 * taps for taps in size], dims).movedim((0, 1), (-2, -1))
    gram = H @ H.mH / spacing + gamma * torch.eye(len(filters), device=H.device)
    W = torch.fft.ifftn(torch.linalg.solve(gram, H).movedim((-2, -1), (0, 1)), dim=dims)
    W = (W if filters.is_complex() else W.real)[(..., *map(slice, size))]
    # At this scale, noise and other events disturb the answers of all filters equally.
    own = (W * filters.conj()).real.sum((1, *dims), keepdim=True)
    return narrowed(W / safe_divisor(own).sqrt(), given)


@recalled
def _peak_power(filters: Tensor) -> list[Tensor]:
    """A bound on max ‖H(ω)‖₂² over all ω, for the K x C frequency response H.

    For a unit vector v, ‖Hv‖² is a non-negative trigonometric polynomial. One of degree d falls
    from its peak no faster than cos²(d·Δω/2), and M samples leave no ω further than π/M from one.
    """
    dims = tuple(range(2, filters.ndim))
    degrees = [taps - 1 for taps in filters.shape[2:]]
    oversampling = _OVERSAMPLING[len(dims)]
    samples = [max(1, oversampling * degree) for degree in degrees]
    transform = torch.fft.fftn if filters.is_complex() else torch.fft.rfftn
    H = transform(widened(filters), samples, dims).flatten(2).movedim(2, 0)
    gram = H @ H.mH if H.shape[1] <= H.shape[2] else H.mH @ H
    fall = math.cos(math.pi / (2 * oversampling)) ** (2 * sum([d > 0 for d in degrees]))
    return [torch.linalg.eigvalsh(gram)[:, -1].amax() / fall]
