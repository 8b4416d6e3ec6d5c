"""Windows that slide over tensors (batch, channels, *lengths), with one to three lengths."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional

from torch_iista.support.tensors import is_traced

#: The channels that PyTorch's convolutions need on both sides to run at full speed.
_BUSY_CHANNELS = 32


def correlate(padded: Tensor, filters: Tensor, stride: Sequence[int]) -> Tensor:
    """`conv1d`, `conv2d` or `conv3d`, without padding."""
    if is_quicker_in_blocks(filters, stride):
        return _correlate_in_blocks(padded, filters, _BUSY_CHANNELS // min(filters.shape[:2]))
    return getattr(functional, f"conv{len(stride)}d")(padded, filters, stride=stride)


def is_quicker_in_blocks(filters: Tensor, stride: Sequence[int]) -> bool:
    """Whether these are long filters over few channels. A tracer would fix the signals' length."""
    is_narrow = min(filters.shape[:2]) <= 4 and filters.shape[-1] >= _BUSY_CHANNELS
    return tuple(stride) == (1,) and is_narrow and not is_traced()


def _correlate_in_blocks(padded: Tensor, filters: Tensor, block: int) -> Tensor:
    """Each block of samples becomes the channels of one, and each filter a banded matrix."""
    count, width = len(filters), filters.shape[-1]
    length = padded.shape[-1] - width + 1
    blocks, taps = -(-length // block), 1 - (-(width - 1) // block)
    padded = functional.pad(padded, (0, (blocks + taps - 1) * block - padded.shape[-1]))
    folded = padded.unflatten(2, (-1, block)).transpose(2, 3).flatten(1, 2)
    shifted = functional.pad(filters, (block - 1, taps * block - width)).unfold(2, taps * block, 1)
    banded = shifted.flip(2).unflatten(3, (taps, block)).permute(0, 2, 1, 4, 3)
    result = functional.conv1d(folded, banded.reshape(count * block, -1, taps))
    return result.unflatten(1, (count, block)).transpose(2, 3).flatten(2)[..., :length]


def is_peak(sizes: Tensor, radii: Sequence[int]) -> Tensor:
    """Where no entry of any channel is larger, within these distances. No size is negative."""
    return sizes >= largest_near(sizes, radii)


def largest_near(sizes: Tensor, radii: Sequence[int]) -> Tensor:
    margins = [radius for radius in reversed(radii) for _ in range(2)]
    largest = functional.pad(sizes.amax(-len(radii) - 1, keepdim=True), margins)
    for dim, radius in enumerate(radii, -len(radii)):
        span = 1  # doubling it is quicker than `max_pool`, which also fixes an export's length
        while step := min(span, 2 * radius + 1 - span):
            length = largest.shape[dim] - step
            largest = largest.narrow(dim, 0, length).maximum(largest.narrow(dim, step, length))
            span += step
    return largest


def windows(y: Tensor, size: Sequence[int]) -> Tensor:
    """A view of every window that lies inside y, as (batch, *corners, channels, *size)."""
    for dim, width in enumerate(size, 2):
        y = y.unfold(dim, width, 1)
    return y.movedim(1, len(size) + 1)
