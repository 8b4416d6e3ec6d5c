"""The tasks of docs/pictures.md that use deepinv's own physics, which training has never met."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from deepinv import physics as kinds
from deepinv.physics import generator
from torch import Tensor
from torch.nn import functional


@dataclass(frozen=True)
class Trial:
    """It stands where a `Task` does."""

    title: str
    #: The physics for pictures of a shape (channels, height, width).
    physics: Callable[[tuple[int, ...]], Any]
    #: The noise's standard deviation, on a scale of 255.
    sigma: float
    is_complex: bool = False
    #: Only so many test pictures are scored, at 96 x 96 pixels, if the physics is slow.
    most: int | None = None

    def __call__(self, clean: Tensor) -> tuple[Tensor, Any]:
        if self.is_complex:
            phase = functional.interpolate(torch.randn(1, 1, 3, 3), clean.shape[2:], mode="bicubic")
            clean = clean * torch.cat([phase.cos(), phase.sin()], 1)
        physics = self.physics(tuple(clean.shape[1:]))
        physics.set_noise_model(kinds.GaussianNoise(self.sigma / 255))
        return physics(clean), physics

    def __str__(self) -> str:
        return f"{self.title}, σ {self.sigma:g}"


def _random() -> torch.Generator:
    return torch.Generator().manual_seed(int(torch.randint(2**31, ())))


def _motion(shape: tuple[int, ...]) -> Any:
    return kinds.BlurFFT(
        shape, generator.MotionBlurGenerator((25, 25), rng=_random()).step()["filter"]
    )


def _mri(shape: tuple[int, ...]) -> Any:
    return kinds.MRI(generator.RandomMaskGenerator(shape, 4, rng=_random()).step()["mask"], shape)


TRIALS = (
    Trial("motion blur", _motion, 2.55),
    Trial("smaller by 2", lambda shape: kinds.Downsampling(shape, "bicubic", factor=2), 1),
    Trial("smaller by 4", lambda shape: kinds.Downsampling(shape, "bicubic", factor=4), 1),
    Trial("MRI, 25% of lines", _mri, 2.55, is_complex=True),
    Trial(
        "tomography, 30 angles", lambda s: kinds.Tomography(30, s[1], normalize=True), 0.5, most=17
    ),
)
MOSAIC = Trial("Bayer mosaic", kinds.Demosaicing, 0)


def bilinear(y: Tensor, physics: Any) -> Tensor:
    """Each missing colour is the mean of its nearest measured pixels."""
    square = torch.tensor([[1.0, 2, 1], [2, 4, 2], [1, 2, 1]])
    cross = torch.tensor([[0.0, 1, 0], [1, 4, 1], [0, 1, 0]])
    taps = torch.stack([square, cross, square])[:, None]
    sums, weights = (
        functional.conv2d(each, taps, padding=1, groups=3)
        for each in (y, physics.A(torch.ones_like(y)))
    )
    return sums / weights
