"""The filters of a `SparseReconstructor`: how they start, and how its layers take them."""

import math
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from torch_iista.deepinv.inverse import peak
from torch_iista.operators import Convolution, Operator
from torch_iista.operators.filter_bank import FilterBank
from torch_iista.support.tensors import copy_with, safe_divisor

STRIDE = 4
_SIDE = 8
#: For each channel.
FILTERS = 2 * _SIDE**2


def shifted_cosines(channels: int) -> Tensor:
    """Two shifts of the DCT over channels and 8 x 8 pixels, (128·channels, channels, 12, 12).

    At `STRIDE` they are a tight frame. Across three channels, the DCT parts brightness from hue.
    """
    across, along = cosines(channels), cosines(_SIDE)
    basis = torch.einsum("ac,bi,dj->abdcij", across, along, along).flatten(0, 2)
    return torch.cat([functional.pad(basis, (shift, STRIDE - shift) * 2) for shift in (1, 3)])


def cosines(size: int) -> Tensor:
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


class AnyChannels(Convolution):
    """Stands for `InParts` while Φ is checked, when the pictures' channels are not yet known."""

    def bind(self, y: Tensor) -> Convolution:
        if y.ndim < 3:
            raise ValueError("pictures must come as a batch (batch, channels, height, width)")
        return super().bind(y[..., :1, :, :])


class InParts(Operator):
    """The same grey filters for each of a picture's parts, which mix into its channels.

    Args:
        grey: a `Convolution` over one channel that is bound to the pictures' size.
        mixing: orthogonal, and in a shape that broadcasts to (pictures, parts, channels, *size).

    Shapes: codes are (pictures, parts, filters, height, width).
    """

    code_ndim, signal_ndim, position_ndim = 4, 3, 2

    def __init__(self, grey: Convolution, mixing: Tensor) -> None:
        self.grey, self.mixing, self.parts = grey, mixing, mixing.shape[1]

    def __call__(self, x: Tensor) -> Tensor:
        parts = self.grey(x)
        return (self.mixing * parts).sum(1) if self.parts > 1 else parts[:, 0]

    def adjoint(self, y: Tensor) -> Tensor:
        y = y[:, None]
        return self.grey.adjoint((self.mixing * y).sum(2, keepdim=True) if self.parts > 1 else y)

    def bind(self, y: Tensor) -> Self:
        return self

    def with_bank(self, bank: FilterBank) -> Self:
        return copy_with(self, grey=self.grey.with_bank(bank))

    def zeros(self, batch: tuple[int, ...], like: Tensor) -> Tensor:
        return self.grey.zeros((*batch, self.parts), like)

    dtype = property(lambda self: self.grey.dtype)
    code_shape = property(lambda self: (self.parts, *self.grey.code_shape))
    requires_grad = property(lambda self: self.grey.requires_grad)
    squared_norm = property(lambda self: self.grey.squared_norm)
    atom_norms = property(lambda self: self.grey.atom_norms)
    normalized = property(lambda self: copy_with(self, grey=self.grey.normalized))


def mixing_for(mean: Tensor) -> Tensor:
    """The first part is brightness and the others are hue. `mean` is a blurred picture.

    A complex picture's first part is in phase with `mean`, and its second at right angles to that.
    """
    if mean.shape[1] != 2:
        return cosines(mean.shape[1]).to(mean)[None, ..., None, None]
    mean = mean / peak(mean)
    mean = mean + mean.new_tensor([1e-5, 0]).view(2, 1, 1)
    along = mean / safe_divisor(mean.square().sum(1, keepdim=True)).sqrt()
    return torch.stack([along, torch.stack([-along[:, 1], along[:, 0]], 1)], 1)
