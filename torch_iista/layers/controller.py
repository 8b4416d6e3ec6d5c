"""A small recurrent network that corrects the gains of each coefficient."""

import math
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_iista.support.counts import require_counts
from torch_iista.support.quick_gradients import is_inference, spare

#: How many numbers a controller sees of each coefficient.
FEATURES = 6
#: What it corrects, in the order of its outputs: four gains, and the new x.
CORRECTED = ("tau", "rho", "kappa", "k_i", "x")
#: The share of its memory that a step keeps, and the bound on each channel of it.
KEPT, LARGEST = 0.7, 2.0


class Controller(nn.Module):
    """Learns the structure of codes, for `IISTALayer(self_tuning=True, controller=Controller())`.

    Each coefficient has a memory h, which is a leaky integral of what it and its neighbours
    have seen. One small network serves all coefficients and all layers:

        z  = conv(h + linear(seen)) + linear(the mean of h over the code)
        h⁺ = clip(0.7·h + linear(relu(z)), −2, 2)

    It returns linear(h⁺), which starts at 0, so an untrained controller changes nothing.

    Args:
        width: the channels of the memory.
        reach: how many neighbours on each side a layer looks at. 0 is for atoms that have no order.
            Codes with several dimensions of positions use the same weights along each.
        circular: whether the last atom is a neighbour of the first, as for frequencies or angles.

    >>> from torch_iista import IISTALayer, UnrolledNet
    >>> layer = IISTALayer(self_tuning=True, controller=Controller())
    >>> UnrolledNet(torch.randn(20, 40), layer, depth=8)(torch.randn(5, 20)).shape
    torch.Size([5, 40])
    """

    def __init__(self, width: int = 16, reach: int = 2, circular: bool = False) -> None:
        super().__init__()
        require_counts(width=width)
        if not isinstance(reach, int | Integral) or reach < 0:
            raise ValueError(f"reach must be a whole number of at least 0, not {reach!r}")
        self.width, self.reach, self.circular = int(width), int(reach), bool(circular)
        self.sense = nn.Linear(FEATURES, self.width, bias=False)
        self.nearby = nn.Conv1d(self.width, self.width, 2 * self.reach + 1, bias=False)
        self.overall = nn.Linear(self.width, self.width)
        self.update = nn.Linear(self.width, self.width, bias=False)
        self.correct = nn.Linear(self.width, len(CORRECTED), bias=False)
        nn.init.zeros_(self.correct.weight)

    def reset_parameters(self) -> None:
        """Draws new weights, with which it changes nothing."""
        for part in (self.sense, self.nearby, self.overall, self.update):
            part.reset_parameters()
        nn.init.zeros_(self.correct.weight)

    def forward(self, seen: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The corrections and the new memory. Each tensor is (codes, *positions, channels)."""
        dims, rows = tuple(range(1, seen.ndim - 1)), memory.flatten(0, -2)
        # In these layouts, no product or gradient needs a transposed copy of a large tensor.
        known = rows.addmm(seen.flatten(0, -2), self.sense.weight.T.contiguous()).view(memory.shape)
        wide = torch.promote_types(memory.dtype, torch.float32)  # a long sum overflows in float16
        mean = memory.sum(dims, keepdim=True, dtype=wide) / math.prod(memory.shape[1:-1])
        z = self.overall(mean.to(memory.dtype))
        for dim in dims:
            nearby = self._along(known, dim)
            z = torch.add(nearby, z, out=spare(nearby))
        rows = rows.addmm(z.relu_().flatten(0, -2), self.update.weight.T, beta=KEPT)
        rows = functional.hardtanh(rows, -LARGEST, LARGEST, inplace=is_inference())
        corrections = (self.correct.weight @ rows.T).T
        return corrections.unflatten(0, memory.shape[:-1]), rows.view(memory.shape)

    def _along(self, known: Tensor, dim: int) -> Tensor:
        """The convolution along one dimension. With channels last, nothing is transposed."""
        rows, length = known.movedim(dim, -2), known.shape[dim]
        lines, padding = rows.reshape(-1, 1, *rows.shape[-2:]), self.reach
        if self.circular and padding:
            ring = lines.repeat(1, 1, padding, 1) if padding > length else lines
            lines, padding = torch.cat([ring[:, :, -padding:], lines, ring[:, :, :padding]], 2), 0
        weight = self.nearby.weight[:, :, None]
        found = functional.conv2d(lines.movedim(-1, 1), weight, padding=(0, padding))
        return found.movedim(1, -1).reshape(*rows.shape[:-1], self.width).movedim(-2, dim)

    def arguments(self) -> dict[str, Any]:
        return {"width": self.width, "reach": self.reach, "circular": self.circular}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.arguments().items())
