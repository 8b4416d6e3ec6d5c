"""The norms of a strided convolution, which hold for signals of every size."""

import math
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torch_iista.operators.probing import rounded_norm
from torch_iista.operators.snapshots import recalled
from torch_iista.support.tensors import (
    derived,
    is_concrete,
    is_exported,
    narrowed,
    needs_gradient,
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
    def phases(self) -> Tensor:
        return in_phases(self.filters, self.stride)

    @derived
    def squared_norm(self) -> Tensor:
        """A bound on ‖A‖²: any finite signal is a cut-out of an endless one."""
        (peak,) = _peak_power(self.phases)
        return rounded_norm(peak, self.filters)

    def sharpened(self, gamma: float) -> "FilterBank":
        """Filters of the same size whose response is about (HHᴴ + γI)⁻¹H. They take no gradient."""
        compute = partial(_damped_inverse, self.filters, math.prod(self.stride), gamma)
        is_constant = is_exported() and type(self.filters) is Tensor  # ONNX cannot solve for them
        return FilterBank(untraced(compute) if is_constant else compute(), self.stride)


def in_phases(signals: Tensor, stride: tuple[int, ...]) -> Tensor:
    """(..., C, *size) at stride 1: each phase of the stride becomes a channel of its own.

    In memory, the channels of one place lie together.
    """
    dims = len(stride)
    lead, size = signals.shape[: -dims - 1], signals.shape[-dims:]
    if any(extra := [-n % step for n, step in zip(size, stride, strict=True)]):
        signals = functional.pad(signals, [side for n in extra[::-1] for side in (0, n)])
    places = [n // step for n, step in zip(signals.shape[-dims:], stride, strict=True)]
    channels, first = signals.shape[-dims - 1], len(lead)
    split = signals.reshape(*lead, channels, *chain(*zip(places, stride, strict=True)))
    order = (*range(first), *range(first + 1, split.ndim, 2), *range(first, split.ndim, 2))
    together = split.permute(order).reshape(*lead, *places, channels * math.prod(stride))
    return together.movedim(-1, first)


def out_of_phases(phases: Tensor, stride: tuple[int, ...]) -> Tensor:
    """Undoes `in_phases`, but for its padding."""
    dims = len(stride)
    first, places = phases.ndim - dims - 1, phases.shape[-dims:]
    split = phases.unflatten(first, (phases.shape[first] // math.prod(stride), *stride))
    pairs = chain(*[(first + 1 + dims + dim, first + 1 + dim) for dim in range(dims)])
    size = [n * step for n, step in zip(places, stride, strict=True)]
    return split.permute(*range(first + 1), *pairs).reshape(*split.shape[: first + 1], *size)


def _damped_inverse(given: Tensor, spacing: int, gamma: float) -> Tensor:
    filters, dims, size = widened(given.detach()), tuple(range(2, given.ndim)), given.shape[2:]
    H = torch.fft.fftn(filters, [2 * taps for taps in size], dims).movedim((0, 1), (-2, -1))
    gram = H @ H.mH / spacing + gamma * torch.eye(len(filters), dtype=H.dtype, device=H.device)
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
    fall = math.cos(math.pi / (2 * oversampling)) ** (2 * sum([d > 0 for d in degrees]))
    filters = widened(filters)
    is_learned = needs_gradient(filters) and is_concrete(filters)
    transform = torch.fft.fftn if filters.is_complex() else torch.fft.rfftn
    H = transform(filters.detach() if is_learned else filters, samples, dims)
    powers = _largest_power(H.flatten(2).movedim(2, 0).contiguous())
    if not is_learned:
        return [powers.amax() / fall]
    # Only the highest frequency has a gradient, so backward need not visit the others.
    places, peak = torch.unravel_index(powers.argmax(), H.shape[2:]), filters
    for place, count in zip(places[::-1], samples[::-1], strict=True):
        turns = torch.arange(peak.shape[-1], device=H.device, dtype=powers.dtype) * place / count
        peak = (peak * (-2j * math.pi * turns).exp()).sum(-1)
    return [_largest_power(peak) / fall]


def _largest_power(H: Tensor) -> Tensor:
    adjoint = H.mH.contiguous()  # or the batched product takes its matrices one by one
    gram = H @ adjoint if H.shape[-2] <= H.shape[-1] else adjoint @ H
    return torch.linalg.eigvalsh(gram)[..., -1]
