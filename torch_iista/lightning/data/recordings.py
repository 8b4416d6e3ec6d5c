"""Trials, recordings, pictures or volumes to learn filters from, served as random crops."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torch_iista.autoencoder.filters import loudest_places, sums_near
from torch_iista.lightning.data.stepped import SteppedData, Stream
from torch_iista.operators import sliding
from torch_iista.support.counts import require_counts
from torch_iista.support.tensors import Array, as_tensor, require_finite, working_dtype

#: Where the signals allow, a crop is this many filters long.
_CROP_FILTERS = 6
#: Nothing stays louder than this many times the median event. From twice that, it is made usual.
_LOUDEST = 2.0


class Recordings(SteppedData[Tensor]):
    """Crops (crops, channels, *lengths) that hold events, in units of the median event.

    The highest peaks of energy stand for the events, so it does not matter how rare they are or
    how they bunch. A glitch is made as quiet as the median event.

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
        y, told = self.y.double() / self.y.abs().max(), round(float(nonzeros) * len(self.y))
        places = loudest_places(y, self.size, told)
        norms = sums_near(y.square().sum(1, keepdim=True), self.size).sqrt()
        heights = norms[:, 0][places]
        # If `nonzeros` is far too high, most peaks are noise, and only those above it are events.
        clear = heights[heights > _LOUDEST * norms.median()]
        usual = (clear if 10 * len(clear) > len(heights) else heights).median()
        # One factor for a whole event keeps its shape.
        nearby = sliding.largest_near(norms, [width // 2 for width in self.size])
        divisors = (nearby**2 / (_LOUDEST**2 * usual)).minimum(nearby).maximum(usual)
        #: The signals in those units, with their glitches made quiet, and the unit.
        self.tamed = (y / divisors).float()
        self.scale = float(usual) * float(self.y.abs().max())

        self.crop = [min(n, _CROP_FILTERS * w) for n, w in zip(lengths, self.size, strict=True)]
        self.places, is_event = torch.stack(places, 1), torch.zeros_like(norms, dtype=torch.bool)
        is_event[:, 0][places] = True
        super().__init__(seed=seed)
        peaks = self._crops(is_event, self.random(Stream.SETUP, 1), 256).count_nonzero() / 256
        #: The mean number of events in a crop. Events that overlap make only one peak.
        self.nonzeros = float(peaks) * max(told / len(self.places), 1)
        self.batch_size = math.ceil(events / self.nonzeros)
        random = self.random(Stream.VALIDATION)
        self.validation = self._crops(self.tamed, random, 4 * self.batch_size)

    # `validation` is only for the end of training, which is too short to need watching.
    val_dataloader = LightningDataModule.val_dataloader

    def draw(self, random: np.random.Generator) -> Tensor:
        return self._crops(self.tamed, random, self.batch_size)

    def _crops(self, y: Tensor, random: np.random.Generator, count: int) -> Tensor:
        """Each lies around an event that is drawn at random, so those near a border count alike."""
        places = self.places[random.integers(len(self.places), size=count)]
        shifts = torch.from_numpy(random.integers(self.crop, size=(count, y.ndim - 2)))
        last = torch.tensor(y.shape[2:]) - torch.tensor(self.crop)
        corners = (places[:, 1:] - shifts).relu().minimum(last)
        return sliding.windows(y, self.crop)[(places[:, 0], *corners.unbind(1))]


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
