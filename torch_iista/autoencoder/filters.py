"""Where filters start, which of them are wasted, and how they are kept in their windows."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torch_iista.operators import sliding
from torch_iista.support.tensors import safe_divisor

#: An end of a filter with less than this share of its energy may be cut off.
_FAINT = 0.003


def loudest_places(y: Tensor, size: Sequence[int], count: int) -> tuple[Tensor, ...]:
    """The signals and positions of up to `count` of the highest peaks of y's energy."""
    energy = y.square().sum(1, keepdim=True)
    for _ in range(2):  # two boxes make a tent, whose top is not flat
        energy = sums_near(energy, [width // 6 * 2 + 1 for width in size])
    radii = [width // 2 for width in size]
    is_peak = sliding.is_peak(energy, radii)
    # Where y is stuck at one value, each place would be a peak. Only the last one counts.
    order = torch.arange(energy.numel(), device=y.device).view_as(energy)
    is_peak &= sliding.is_peak(is_peak * order, radii)
    energy = energy.where(is_peak, 0)[:, 0]
    heights, places = energy.flatten().topk(min(count, energy.numel()))
    return torch.unravel_index(places[heights > 0], energy.shape)


def loudest_windows(y: Tensor, size: Sequence[int], count: int) -> Tensor:
    """Up to `count` windows (windows, channels, *size) around the peaks of y's energy."""
    return sliding.windows(_padded(y, size), size)[loudest_places(y, size, count)]


def sums_near(y: Tensor, size: Sequence[int]) -> Tensor:
    """For each place, the sum of y over the window that a filter there would cover."""
    y = _padded(y, size)
    for dim, width in enumerate(size, 2):
        y = y.unfold(dim, width, 1).sum(-1)
    return y


def most_useful(filters: Tensor, windows: Tensor, nonnegative: bool) -> Tensor:
    """As many filters again: those among these and the windows that best explain the windows.

    Each choice adds the most to what the earlier ones explain. So a filter that is another's twin,
    at any shift, gives way to a window of a kind that no filter fits yet.
    """
    candidates = unit(torch.cat([filters, windows]))
    norms = windows.flatten(1).norm(dim=1)
    # A window counts by its energy, but a loud one for no more than a usual one.
    fits = (
        _best_cosines(candidates, unit(windows), nonnegative) * norms.minimum(norms.median())
    ) ** 2
    fits.diagonal(-len(filters)).zero_()  # that a window explains itself shows nothing
    chosen: list[int] = []
    for _ in filters:
        gains = fits.sum(1)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        fits = (fits - fits[chosen[-1]]).relu()
    return candidates[chosen]


def centred(filters: Tensor) -> Tensor:
    """Each filter shifted to have its energy in the middle, as far as no edge then cuts it off."""
    for dim in range(2, filters.ndim):
        rows = filters.movedim(dim, -1)
        width = rows.shape[-1]
        shifts = _shifts(unit(rows).square().flatten(1, -2).sum(1))
        sources = torch.arange(width, 2 * width, device=rows.device) + shifts[:, None]
        sources = sources.view(len(rows), *[1] * (rows.ndim - 2), width).expand(rows.shape)
        filters = functional.pad(rows, (width, width)).gather(-1, sources).movedim(-1, dim)
    return filters


def _shifts(energy: Tensor) -> Tensor:
    """How far to move each filter to the left, from its shares of energy (filters, width)."""
    width = energy.shape[1]
    to_middle = (energy * (torch.arange(width, device=energy.device) - (width - 1) // 2)).sum(1)
    # These leave one faint sample at each end, to show that the waveform does not go on.
    most = (energy.cumsum(1) < _FAINT).sum(1) - 1
    least = 1 - (energy.flip(1).cumsum(1) < _FAINT).sum(1)
    return to_middle.round().long().clamp(least, most).where(least <= most, (least + most).sign())


def unit(filters: Tensor) -> Tensor:
    dims = tuple(range(1, filters.ndim))
    return filters / safe_divisor(torch.linalg.vector_norm(filters, dim=dims, keepdim=True))


def _padded(y: Tensor, size: Sequence[int]) -> Tensor:
    return functional.pad(y, [side for w in reversed(size) for side in ((w - 1) // 2, w // 2)])


def _best_cosines(filters: Tensor, windows: Tensor, nonnegative: bool) -> Tensor:
    """The cosine of each filter with each window, at the best circular shift."""
    dims, size = tuple(range(2, filters.ndim)), filters.shape[2:]
    spectra, best = torch.fft.rfftn(windows, dim=dims).conj(), []
    for some in torch.fft.rfftn(filters, dim=dims).split(8):
        cosines = torch.fft.irfftn(torch.einsum("fc...,wc...->fw...", some, spectra), size, dims)
        best.append((cosines.relu() if nonnegative else cosines.abs()).amax(dims))
    return torch.cat(best)
