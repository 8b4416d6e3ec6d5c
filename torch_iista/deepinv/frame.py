"""The filters of a `SparseReconstructor`: how they start, and how its layers take them."""

import math
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from torch_iista.operators.filter_bank import FilterBank

STRIDE = 4
_SIDE = 8


def shifted_cosines(channels: int) -> Tensor:
    """Two shifts of the DCT over channels and 8 x 8 pixels, (128·channels, channels, 12, 12).

    At `STRIDE` they are a tight frame. Across three channels, the DCT parts brightness from hue.
    """
    across, along = _cosines(channels), _cosines(_SIDE)
    basis = torch.einsum("ac,bi,dj->abdcij", across, along, along).flatten(0, 2)
    return torch.cat([functional.pad(basis, (shift, STRIDE - shift) * 2) for shift in (1, 3)])


def _cosines(size: int) -> Tensor:
    places = torch.arange(size)
    return functional.normalize(torch.cos(math.pi / size * places[:, None] * (places + 0.5)))


class NearlyTight(FilterBank):
    """Filters of norm 1, with the ‖D‖² of a tight frame.

    Each layer has filters of its own, whose true ‖D‖² would cost more than the layer's step. Its
    learned step size makes up for the difference.
    """

    def __init__(self, filters: Tensor) -> None:
        super().__init__(functional.normalize(filters, dim=(1, 2, 3)), (STRIDE, STRIDE))  # type: ignore[arg-type]
        self.norms = filters.new_ones(())
        self.squared_norm = self.norms * (len(filters) / filters.shape[1] / STRIDE**2)

    @property
    def normalized(self) -> Self:
        return self
