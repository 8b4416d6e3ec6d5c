"""The linear estimate of a picture, from which the layers start."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torch_iista.deepinv.inverse import SolvedSensing, solved  # noqa: F401 (a released path)
from torch_iista.operators.sensing import Sensing

#: The weight of smoothness in the first estimate, as a share of that of an average pixel's data.
_SMOOTHING = 0.5
#: The steps of conjugate gradients for that estimate.
_STEPS = 10
#: The side of the window whose mean the codes need not explain.
_WINDOW = 15


@dataclass(frozen=True)
class Given:
    """What is known before any layer runs."""

    sensing: Sensing
    y: Tensor
    #: (pictures,): the standard deviation of the noise in y, if the caller has given it.
    sigma: Tensor | None
    #: The smooth fit, and its local mean.
    first: Tensor
    mean: Tensor
    #: What that mean leaves of y, for the codes to explain.
    detail: Tensor

    @classmethod
    def of(cls, sensing: Sensing, y: Tensor, sigma: Tensor | None) -> "Given":
        first = smooth_fit(sensing, y)
        mean = local_mean(first)
        return cls(sensing, y, sigma, first, mean, y - sensing(mean))


def smooth_fit(sensing: Sensing, y: Tensor) -> Tensor:
    """Nearly the picture u with the least ‖Φu − y‖² + μ‖∇u‖²."""
    mean, back = sensing.for_each_signal(sensing.spectrum.mean), sensing.adjoint(y)
    # Conjugate gradients spread slowly into large holes, so they start from the best flat picture.
    of_ones = sensing.gram(torch.ones_like(back)) / mean
    weight = of_ones.mean((2, 3), keepdim=True).clamp(min=0.01)
    flat = (back.mean((2, 3), keepdim=True) / mean / weight).expand_as(back)

    def product(u: Tensor) -> Tensor:
        return sensing.gram(u) / mean + _SMOOTHING * _roughness(u)

    return flat + solved(product, (back - sensing.gram(flat)) / mean, _STEPS)


def local_mean(picture: Tensor) -> Tensor:
    for dim in (-1, -2):
        picture = _window_sums(picture, dim) / _window_sums(torch.ones_like(picture[:1, :1]), dim)
    return picture


def _window_sums(picture: Tensor, dim: int) -> Tensor:
    margins = (0, 0) * (-1 - dim) + (_WINDOW // 2,) * 2
    return functional.pad(picture, margins).unfold(dim, _WINDOW, 1).sum(-1)


def _roughness(u: Tensor) -> Tensor:
    """∇ᵀ∇u."""
    wide = functional.pad(u, (1, 1, 1, 1), "replicate")
    return -wide[..., 1:-1].diff(2, -2) - wide[..., 1:-1, :].diff(2, -1)
