"""The denoisers that `denoise.py` compares. Each maps (noisy, σ) to a picture, (H, W)."""

from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import torch
from skimage import restoration
from torch import Tensor, nn
from torch.nn import functional

from torch_iista import AdaptiveIISTALayer, Convolution, LeastSquares
from torch_iista.layers import State
from torch_iista.layers.adaptive import AdaptiveState
from torch_iista.problems import Problem
from torch_iista.prox import Prox

SIDE, STRIDE, DEPTH = 8, 2, 6
FILTERS = SIDE**2
#: The side of the window whose mean is taken out before a network sees the picture.
WINDOW = 15
#: How far a whole picture is mirrored beyond its border.
MARGIN = 8


class Neighbours(nn.Module, Prox):
    """Soft thresholding in which a coefficient's neighbours count as evidence for it.

    The layer's integrator lowers a threshold by the `magnitude` of its coefficient. Edges and
    textures are wider than one atom, so this adds a learned sum over the atoms nearby.
    """

    def __init__(self) -> None:
        super().__init__()
        self.over_space = nn.Parameter(torch.full((FILTERS, 1, 3, 3), 1 / 9))
        self.over_filters = nn.Parameter(torch.zeros(FILTERS, FILTERS))

    def shrink(self, z: Tensor, threshold: Tensor) -> Tensor:
        return z.detach().sign() * (z.abs() - threshold).relu()

    def magnitude(self, x: Tensor) -> Tensor:
        own = x.abs()
        nearby = functional.conv2d(own, self.over_space, padding=1, groups=FILTERS)
        return own + (nearby.movedim(-3, -1) @ self.over_filters).movedim(-1, -3)


class UnitNoiseLayer(AdaptiveIISTALayer):
    """The adaptive layer for noise of standard deviation 1, which it need not estimate."""

    def noise_level(self, problem: Problem, g: Tensor) -> Tensor:
        return 1 / problem.standardized.size

    def start(self, problem: Problem, x: Tensor) -> AdaptiveState:
        return super().start(problem, x.contiguous(memory_format=torch.channels_last))


def unit_filters(filters: Tensor) -> Convolution:
    return Convolution(functional.normalize(filters, dim=(1, 2, 3)))  # type: ignore[arg-type]


class Stage(nn.Module):
    """One layer, with filters of its own: those that all layers share, plus an offset."""

    def __init__(self, layer: UnitNoiseLayer, filters: Tensor) -> None:
        super().__init__()
        self.layer, self.offset = layer, nn.Parameter(torch.zeros_like(filters))

    def forward(self, shared: Tensor, y: Tensor, state: State | None) -> State:
        return self.layer(LeastSquares(unit_filters(shared + self.offset), y), state)


class Network(nn.Module):
    """A denoiser that sees a picture's detail in units of σ, and so serves every noise level."""

    def clean(self, detail: Tensor) -> Tensor:
        raise NotImplementedError

    def groups(self) -> list[dict]:
        """The parameters with their peak learning rates."""
        raise NotImplementedError

    def forward(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        mean = noisy
        for window in ((1, WINDOW), (WINDOW, 1)):
            padding = [side // 2 for side in window]
            mean = functional.avg_pool2d(mean, window, 1, padding, count_include_pad=False)
        return mean + sigma * self.clean((noisy - mean) / sigma)

    @torch.no_grad()
    def denoise(self, noisy: Tensor, sigma: float, views: int = 1) -> Tensor:
        """One whole picture of any size, as the mean over views that are turned and shifted."""
        height, width = noisy.shape
        results = []
        for view in range(views):
            top, left = (MARGIN + shift for shift in divmod(view, STRIDE))
            bottom, right = MARGIN + (top + height) % STRIDE, MARGIN + (left + width) % STRIDE
            padded = functional.pad(noisy[None, None], (left, right, top, bottom), "reflect")
            whole = self(padded.rot90(view, (2, 3)), sigma)[0, 0].rot90(-view)
            results.append(whole[top : top + height, left : left + width])
        return torch.stack(results).mean(0)


class SparseDenoiser(Network):
    """Codes the detail with learned filters, which start as the DCT, and decodes it.

    A convolution of one channel is slow. So each block of STRIDE x STRIDE pixels becomes the
    channels of one pixel, in the picture and in the filters, which leaves the model the same.
    """

    def __init__(self) -> None:
        super().__init__()
        cosines = torch.tensor(scipy.fft.dct(np.eye(SIDE), axis=0, norm="ortho")).float()
        filters = torch.einsum("ai,bj->abij", cosines, cosines).reshape(FILTERS, 1, SIDE, SIDE)
        filters = functional.pixel_unshuffle(filters + 0.01 * torch.randn_like(filters), STRIDE)
        for_each_filter = partial(torch.full, (FILTERS, 1, 1))
        start: dict[str, Any] = {
            "k_i": for_each_filter(0.5),
            "tau": for_each_filter(1.2 * STRIDE**2 / FILTERS),
            "rho": for_each_filter(1.5),
            "alpha": 0.5,
            "mu": 0.0,
        }
        self.shared = nn.Parameter(filters)
        self.stages = nn.ModuleList(
            Stage(UnitNoiseLayer(**start, learn=start, prox=Neighbours()).float(), filters)
            for _ in range(DEPTH)
        )
        self.decoder_offset = nn.Parameter(torch.zeros_like(filters))

    @property
    def filters(self) -> Tensor:
        """Those that decode, (FILTERS, 1, SIDE, SIDE)."""
        return functional.pixel_shuffle(self.shared + self.decoder_offset, STRIDE)

    def encode(self, blocks: Tensor) -> Tensor:
        state: Any = None
        for stage in self.stages:
            state = stage(self.shared, blocks, state)
        return state.x

    def clean(self, detail: Tensor) -> Tensor:
        blocks = functional.pixel_unshuffle(detail, STRIDE)
        codes = self.encode(blocks.contiguous(memory_format=torch.channels_last))
        decoder = unit_filters(self.shared + self.decoder_offset)
        return functional.pixel_shuffle(decoder(codes), STRIDE)

    def groups(self) -> list[dict]:
        rates = {"shared": 0.008, "offset": 0.002, "prox": 0.012, "raw_": 0.025}
        return [
            {"params": [each for name, each in self.named_parameters() if part in name], "lr": rate}
            for part, rate in rates.items()
        ]


class CNN(Network):
    """Five layers that predict the noise."""

    def __init__(self) -> None:
        super().__init__()
        convolution = partial(nn.Conv2d, kernel_size=3, padding=1)
        middle = [part for _ in range(3) for part in (convolution(32, 32), nn.ReLU())]
        parts: list[Any] = [convolution(1, 32), nn.ReLU(), *middle, convolution(32, 1)]
        self.noise = nn.Sequential(*parts)
        for layer in parts[::2]:
            nn.init.kaiming_normal_(layer.weight)
        nn.init.zeros_(parts[-1].weight)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def clean(self, detail: Tensor) -> Tensor:
        return detail - self.noise(detail)

    def groups(self) -> list[dict]:
        return [{"params": self.parameters(), "lr": 0.01}]


def non_local_means(noisy: Tensor, sigma: float, strength: float, patch: int) -> Tensor:
    found = restoration.denoise_nl_means(noisy.numpy(), patch, 6, strength * sigma, sigma=sigma)
    return torch.tensor(found)


def total_variation(noisy: Tensor, sigma: float, weight: float) -> Tensor:
    return torch.tensor(restoration.denoise_tv_chambolle(noisy.numpy(), weight * sigma))
