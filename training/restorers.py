"""The rivals of `SparseReconstructor` in `denoise.py`. Each maps (y, physics) to pictures."""

from itertools import pairwise

import torch
from measurements import Measurement
from torch import Tensor, nn
from torch.nn import functional

from torch_iista import Convolution
from torch_iista.deepinv.linear import local_mean, smooth_fit
from torch_iista.operators.sensing import Sensing


def first_estimate(y: Tensor, physics: Measurement) -> Tensor:
    """The smooth linear fit from which `SparseReconstructor` starts. Every rival gets it too."""
    return smooth_fit(Sensing(physics, y, Convolution(torch.ones(1, 1, 1, 1))), y)


class UNet(nn.Module):
    """Corrects the first estimate. It also sees the mask, and what that estimate leaves of y."""

    def __init__(self, widths: tuple[int, ...] = (32, 48, 96)) -> None:
        super().__init__()
        self.first, self.last = _convolution(3, widths[0]), _convolution(widths[0], 1)
        pairs = list(pairwise(widths))
        self.down = nn.ModuleList(nn.Conv2d(fine, coarse, 2, 2) for fine, coarse in pairs)
        self.up = nn.ModuleList(nn.ConvTranspose2d(coarse, fine, 2, 2) for fine, coarse in pairs)
        self.before, self.after = (nn.ModuleList(map(_Residual, widths)) for _ in range(2))
        nn.init.zeros_(self.last.weight)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, y: Tensor, physics: Measurement) -> Tensor:
        first, (height, width) = first_estimate(y, physics), y.shape[-2:]
        left = physics.prox_l2(torch.zeros_like(y), y - physics.A(first), 30.0)
        seen = torch.cat([8 * (first - local_mean(first)), 8 * left, physics.mask - 1], 1)
        multiple = 2 ** len(self.down)
        seen = functional.pad(seen, (0, -width % multiple, 0, -height % multiple), "reflect")
        features = self._at(0, self.first(seen.contiguous(memory_format=torch.channels_last)))
        return first + self.last(features)[..., :height, :width] / 8

    def _at(self, level: int, features: Tensor) -> Tensor:
        features = self.before[level](features)
        if level < len(self.down):
            features = features + self.up[level](self._at(level + 1, self.down[level](features)))
        return self.after[level](features)


class _Residual(nn.Sequential):
    def __init__(self, width: int) -> None:
        super().__init__(_convolution(width, width), nn.ReLU(), _convolution(width, width))

    def forward(self, features: Tensor) -> Tensor:
        return features + super().forward(features)


def _convolution(inputs: int, outputs: int) -> nn.Conv2d:
    """With no bias, a network carries over better to other levels of noise."""
    return nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)


def total_variation(y: Tensor, physics: Measurement, weight: float, steps: int = 100) -> Tensor:
    """The u with the least ½‖Au − y‖² + weight·TV(u), by Chambolle and Pock's method."""
    tau = 0.015
    u = ahead = first_estimate(y, physics)
    down, right = torch.zeros_like(u), torch.zeros_like(u)
    for _ in range(steps):
        down[..., :-1, :].add_(ahead.diff(dim=-2), alpha=1 / (8 * tau))
        right[..., :-1].add_(ahead.diff(dim=-1), alpha=1 / (8 * tau))
        length = down.square().addcmul_(right, right).sqrt_().clamp_(min=1)
        divergence = down.div_(length) + right.div_(length)
        divergence[..., 1:, :] -= down[..., :-1, :]
        divergence[..., 1:] -= right[..., :-1]
        last, u = u, physics.prox_l2(u.add(divergence, alpha=tau), y, tau / weight)
        ahead = last.lerp(u, 2)
    return u
