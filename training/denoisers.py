"""The denoisers that `denoise.py` compares. Each maps (noisy, σ) to a picture, (H, W)."""

from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import scipy.fft
import torch
from skimage import restoration
from soap import SOAP
from torch import Tensor, nn
from torch.nn import functional

from torch_iista import AdaptiveIISTALayer, Convolution, IISTALayer, LeastSquares
from torch_iista.layers import Layer, State
from torch_iista.problems import Problem
from torch_iista.prox import Prox

#: The side of the cosines (DCT) from which the filters start.
SIDE = 8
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


class Gate(nn.Module, Prox):
    """Fades a coefficient in around its threshold, which a vote of its neighbours can move."""

    def __init__(self, filters: int, width: int = 32) -> None:
        super().__init__()
        self.gather = nn.Linear(filters, width)
        self.spread = nn.Conv2d(width, width, 3, padding=1)
        self.vote = nn.Linear(width, filters)
        self.steepness = nn.Parameter(torch.zeros(filters, 1, 1))
        nn.init.zeros_(self.vote.weight)
        nn.init.zeros_(self.vote.bias)

    def shrink(self, z: Tensor, threshold: Tensor) -> Tensor:
        size = z.abs()
        evidence = (2 * self.gather(size.movedim(-3, -1))).relu().movedim(-1, -3)
        votes = self.vote(3 * self.spread(evidence).relu().movedim(-3, -1)).movedim(-1, -3)
        return z * functional.hardsigmoid(votes.addcmul(8 * self.steepness.exp(), size - threshold))


class UnitNoiseLayer(AdaptiveIISTALayer):
    """The adaptive layer for noise of standard deviation 1, which it need not estimate."""

    def noise_level(self, problem: Problem, g: Tensor) -> Tensor:
        return 1 / problem.standardized.size


def channels_last(tensor: Tensor) -> Tensor:
    return tensor.contiguous(memory_format=torch.channels_last)


def cosines() -> Tensor:
    """The DCT's basis as filters, (FILTERS, 1, SIDE, SIDE)."""
    rows = torch.tensor(scipy.fft.dct(np.eye(SIDE), axis=0, norm="ortho")).float()
    return torch.einsum("ai,bj->abij", rows, rows).reshape(FILTERS, 1, SIDE, SIDE)


def unit_filters(filters: Tensor) -> Convolution:
    return Convolution(functional.normalize(filters, dim=(1, 2, 3)))  # type: ignore[arg-type]


class Stage(nn.Module):
    """One layer, with filters of its own: those that all layers share, plus an offset."""

    def __init__(self, layer: Layer, filters: Tensor) -> None:
        super().__init__()
        self.layer, self.offset = layer, nn.Parameter(torch.zeros_like(filters))

    def forward(self, shared: Tensor, y: Tensor, state: State | None) -> State:
        problem = LeastSquares(unit_filters(shared + self.offset), y)
        if state is None:
            state = self.layer.start(problem, problem.zeros()).map(channels_last)
        return self.layer(problem, state)


class Network(nn.Module):
    """A denoiser that sees a picture's detail in units of σ, and so serves every noise level."""

    #: The pixels between two entries of a code, and the side of the crops that it trains on.
    stride, crop = 2, 48

    def clean(self, detail: Tensor) -> Tensor:
        raise NotImplementedError

    def groups(self) -> list[dict]:
        """The parameters with their peak learning rates."""
        raise NotImplementedError

    def optimiser(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.groups(), betas=(0.9, 0.99), fused=True)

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
            top, left = (MARGIN + shift for shift in divmod(view, 2))
            bottom = MARGIN + -(top + height) % self.stride
            right = MARGIN + -(left + width) % self.stride
            padded = functional.pad(noisy[None, None], (left, right, top, bottom), "reflect")
            whole = self(padded.rot90(view, (2, 3)), sigma)[0, 0].rot90(-view)
            results.append(whole[top : top + height, left : left + width])
        return torch.stack(results).mean(0)


class Coder(Network):
    """Codes the detail with learned filters, one layer after another, and decodes it.

    A convolution of one channel is slow. So each block of stride x stride pixels becomes the
    channels of one pixel, in the picture and in the filters, which leaves the model the same.
    """

    #: The peak learning rates, by a part of each parameter's name.
    rates: ClassVar[dict[str, float]]

    def __init__(self, filters: Tensor, layers: Iterable[Layer]) -> None:
        super().__init__()
        filters = functional.pixel_unshuffle(filters, self.stride)
        self.shared = nn.Parameter(filters)
        self.stages = nn.ModuleList(Stage(layer.float(), filters) for layer in layers)
        self.decoder_offset = nn.Parameter(torch.zeros_like(filters))

    @property
    def filters(self) -> Tensor:
        """Those that decode, (filters, 1, side, side)."""
        return functional.pixel_shuffle(self.shared + self.decoder_offset, self.stride)

    def encode(self, blocks: Tensor) -> Tensor:
        state: Any = None
        for stage in self.stages:
            state = stage(self.shared, blocks, state)
        return state.x

    def clean(self, detail: Tensor) -> Tensor:
        codes = self.encode(channels_last(functional.pixel_unshuffle(detail, self.stride)))
        decoder = unit_filters(self.shared + self.decoder_offset)
        return functional.pixel_shuffle(decoder(codes), self.stride)

    def groups(self) -> list[dict]:
        return [
            {"params": [each for name, each in self.named_parameters() if part in name], "lr": rate}
            for part, rate in self.rates.items()
        ]


class SparseDenoiser(Coder):
    """Six adaptive layers over 64 filters of 8 x 8."""

    rates: ClassVar = {"shared": 0.008, "offset": 0.002, "prox": 0.012, "raw_": 0.025}

    def __init__(self) -> None:
        filters = cosines()
        for_each_filter = partial(torch.full, (FILTERS, 1, 1))
        start: dict[str, Any] = {
            "k_i": for_each_filter(0.5),
            "tau": for_each_filter(1.2 * self.stride**2 / FILTERS),
            "rho": for_each_filter(1.5),
            "alpha": 0.5,
            "mu": 0.0,
        }
        layers = (UnitNoiseLayer(**start, learn=start, prox=Neighbours()) for _ in range(6))
        super().__init__(filters + 0.01 * torch.randn_like(filters), layers)


class GatedDenoiser(Coder):
    """Eight two-sided layers over 128 filters of 12 x 12, which start as two shifts of the DCT."""

    stride, crop = 4, 64
    rates: ClassVar = {"shared": 0.003, "offset": 0.001, "prox": 0.005, "raw_": 0.01}

    def __init__(self) -> None:
        filters = torch.cat([functional.pad(cosines(), (shift, 4 - shift) * 2) for shift in (1, 3)])
        start = {"k_i": 0.0, "alpha": 0.1, "tau": 0.15, "lambda0": 3.0}
        gains: Any = {name: torch.full((len(filters), 1, 1), start[name]) for name in start}
        layer = partial(IISTALayer, **gains, two_sided=True, constrained=False)
        layers = (layer(prox=Gate(len(filters))) for _ in range(8))
        super().__init__(filters + 0.005 * torch.randn_like(filters), layers)

    def optimiser(self) -> torch.optim.Optimizer:
        return SOAP(self.groups())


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
