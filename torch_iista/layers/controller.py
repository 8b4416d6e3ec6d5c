"""A small recurrent network that corrects the gains of each coefficient."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_iista.support.counts import require_counts

#: How many numbers a controller sees of each coefficient.
FEATURES = 6
#: The gains that it corrects, in the order of its outputs.
CORRECTED = ("tau", "rho", "kappa", "k_i")


class Controller(nn.Module):
    """Learns the structure of codes, for `IISTALayer(self_tuning=True, controller=Controller())`.

    Each coefficient has a memory h, which is a learned leaky integral of what it and its neighbours
    have seen. One small network serves all coefficients and all layers:

        z  = conv([seen, h]) + linear(the mean of h over the code)
        h⁺ = h + leak·(clip(linear(relu(z)), −1, 1) − h)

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

    options = ("width", "reach", "circular")

    def __init__(self, width: int = 16, reach: int = 2, circular: bool = False) -> None:
        super().__init__()
        require_counts(width=width)
        if isinstance(reach, bool) or reach != 0:
            require_counts(reach=reach)
        self.width, self.reach, self.circular = int(width), int(reach), bool(circular)
        self.nearby = nn.Conv1d(FEATURES + self.width, self.width, 2 * self.reach + 1)
        self.overall = nn.Linear(self.width, self.width, bias=False)
        self.update = nn.Linear(self.width, self.width)
        self.leak = nn.Parameter(torch.linspace(-1.0, 2.0, self.width))
        self.correct = nn.Linear(self.width, len(CORRECTED), bias=False)
        nn.init.zeros_(self.correct.weight)

    def forward(self, seen: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The corrections and the new memory. Each tensor is (codes, *positions, channels)."""
        dims = tuple(range(1, seen.ndim - 1))
        known = torch.cat([seen, memory], -1)
        z = self.overall(memory.mean(dims, keepdim=True))
        for dim in dims:
            z = self._along(known, dim).add_(z)
        memory = memory.lerp(functional.hardtanh(self.update(z.relu_())), self.leak.sigmoid())
        return self.correct(memory), memory

    def _along(self, known: Tensor, dim: int) -> Tensor:
        """The convolution along one dimension. With channels last, nothing is transposed."""
        rows, length = known.movedim(dim, -2), known.shape[dim]
        lines, padding = rows.reshape(-1, 1, *rows.shape[-2:]), self.reach
        if self.circular and padding:
            ring = lines.repeat(1, 1, padding, 1) if padding > length else lines
            lines, padding = torch.cat([ring[:, :, -padding:], lines, ring[:, :, :padding]], 2), 0
        weight, bias = self.nearby.weight[:, :, None], self.nearby.bias
        found = functional.conv2d(lines.movedim(-1, 1), weight, bias, padding=(0, padding))
        return found.movedim(1, -1).reshape(*rows.shape[:-1], self.width).movedim(-2, dim)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)}" for name in self.options)
