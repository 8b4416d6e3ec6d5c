"""The rivals of `SparseReconstructor` in `denoise.py`. Each maps (y, physics) to pictures."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_iista.deepinv.frame import AnyChannels
from torch_iista.deepinv.inverse import Invertible
from torch_iista.deepinv.linear import local_mean, smooth_fit
from torch_iista.support.tensors import full_precision


class Prepared:
    """A physics with what `SparseReconstructor` gets: a norm of about 1, an inverse and a start."""

    def __init__(self, y: Tensor, physics: Any) -> None:
        with full_precision(y.device):
            self.sensing = Invertible(physics, AnyChannels(torch.ones(1, 1, 1, 1))).sensing_for(y)
            self.first = smooth_fit(self.sensing, y)
        self.power = self.sensing.spectrum.largest

    def A(self, picture: Tensor) -> Tensor:
        return self.sensing(picture)

    def A_adjoint(self, y: Tensor) -> Tensor:
        return self.sensing.adjoint(y)

    def prox_l2(self, z: Tensor, y: Tensor, gamma: Any) -> Tensor:
        z = z.float()
        return z + self.sensing.damped_inverse(y - self.A(z), self.power / gamma)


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

    def forward(self, y: Tensor, physics: Any, sigma: Any = None) -> Tensor:
        physics = Prepared(y, physics)
        first, (height, width) = physics.first, physics.first.shape[-2:]
        left = physics.prox_l2(first, y, 30.0) - first
        mask = physics.sensing.gram(torch.ones_like(first)) / physics.power.view(-1, 1, 1, 1)
        seen = torch.cat([8 * (first - local_mean(first)), 8 * left, mask - 1], 1)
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


def total_variation(y: Tensor, physics: Any, weight: float, steps: int = 100) -> Tensor:
    """The u with the least ½‖Au − y‖²/‖A‖² + weight·TV(u), by Chambolle and Pock's method."""
    tau, physics = 0.015, Prepared(y, physics)
    u = ahead = physics.first
    down, right = torch.zeros_like(u), torch.zeros_like(u)
    for _ in range(steps):
        down[..., :-1, :].add_(ahead.diff(dim=-2), alpha=1 / (8 * tau))
        right[..., :-1].add_(ahead.diff(dim=-1), alpha=1 / (8 * tau))
        length = down.square().addcmul_(right, right).sum(1, keepdim=True).sqrt_().clamp_(min=1)
        divergence = down.div_(length) + right.div_(length)
        divergence[..., 1:, :] -= down[..., :-1, :]
        divergence[..., 1:] -= right[..., :-1]
        last, u = u, physics.prox_l2(u.add(divergence, alpha=tau), y, tau / weight)
        ahead = last.lerp(u, 2)
    return u
