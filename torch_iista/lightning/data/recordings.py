"""Trials, recordings, pictures or volumes to learn filters from, served as random crops."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torch_iista.lightning.data.stepped import SteppedData, Stream
from torch_iista.operators import sliding
from torch_iista.support.counts import require_counts
from torch_iista.support.tensors import Array, as_tensor, norm, require_finite, working_dtype

#: Where the signals allow, a crop is this many filters long, and holds this many events on average.
_CROP_FILTERS, _CROP_EVENTS = 6, 4
#: The scale is the norm that this share of the crops stay under. Twice that is a glitch.
_USUAL = 0.85


class Recordings(SteppedData[Tensor]):
    """Crops (crops, channels, *lengths), in units of their own, with glitches made quiet.

    Args:
        y: The signals, (signals, channels, *lengths).
        size: A filter's length: one number, or one for each dimension.
        nonzeros: The mean number of events in one signal.
        events: How many events a batch should hold.
        seed: Decides all that is random.
    """

    def __init__(
        self, y: Array, size: int | Sequence[int], nonzeros: float, events: int, seed: int = 0
    ) -> None:
        self.y = _checked(y)
        lengths = self.y.shape[2:]
        self.size = _checked_size(size, self.y.shape)
        if not 1 <= nonzeros <= math.prod(lengths):
            raise ValueError(
                f"nonzeros must lie between 1 and the {math.prod(lengths)} places in one signal, "
                f"but is {nonzeros!r}"
            )
        nonzeros = float(nonzeros)
        share = (_CROP_EVENTS / nonzeros) ** (1 / len(lengths))
        self.crop = [
            min(length, max(_CROP_FILTERS * width, math.ceil(share * length)))
            for length, width in zip(lengths, self.size, strict=True)
        ]
        #: The mean number of events in a crop.
        self.nonzeros = nonzeros * math.prod(self.crop) / math.prod(lengths)
        super().__init__(math.ceil(events / self.nonzeros), seed=seed)
        norms = norm(self._crops(self.random(Stream.SETUP)).flatten(1), (1,))
        norms = norms[norms > 0] if norms.any() else self.y.abs().max()
        self.scale = norms.quantile(_USUAL, interpolation="lower")
        self.validation = self.draw(self.random(Stream.VALIDATION))

    # `validation` is only for the end of training, which is too short to need watching.
    val_dataloader = LightningDataModule.val_dataloader

    def draw(self, random: np.random.Generator) -> Tensor:
        batch = self._crops(random) / self.scale
        excess = norm(batch, tuple(range(1, batch.ndim))) / 2
        return (batch / excess.clamp(min=1).square()).float()

    def _crops(self, random: np.random.Generator) -> Tensor:
        crops = sliding.windows(self.y, self.crop)
        places = [random.integers(n, size=self.batch_size) for n in crops.shape[: self.y.ndim - 1]]
        return crops[tuple(map(torch.from_numpy, places))]


def _checked(signals: Array) -> Tensor:
    y = as_tensor(signals, "y").detach().cpu()
    if y.ndim not in (3, 4, 5) or not y.numel():
        raise ValueError(
            "y must have shape (signals, channels, *lengths), with one, two or three lengths, not "
            f"{tuple(y.shape)}. One recording of one channel is (1, 1, samples)"
        )
    if y.is_complex():
        raise ValueError("filters are learned from real signals, but these are complex")
    y = y.to(working_dtype(y.dtype, y.dtype))
    require_finite(y, "y")
    if torch.equal(*y.flatten(2).aminmax(dim=2)):
        raise ValueError("every channel of every signal is constant, so there is nothing to learn")
    return y


def _checked_size(size: int | Sequence[int], shape: torch.Size) -> tuple[int, ...]:
    lengths = tuple(shape[2:])
    widths = tuple(size) if isinstance(size, Sequence | np.ndarray) else (size,) * len(lengths)
    layout = f"y is (signals, channels, *lengths), here {tuple(shape)}"
    if len(widths) != len(lengths):
        raise ValueError(
            f"size {size} must have one number for each dimension of a signal: {layout}"
        )
    for width, length in zip(widths, lengths, strict=True):
        require_counts(size=width)
        if width > length:
            raise ValueError(f"a filter of size {size} is longer than the signals: {layout}")
    return tuple(map(int, widths))
