"""The linear estimates of a picture: where the layers start, and Φ's inverse if it has none."""

import torch
from torch import Tensor
from torch.nn import functional

from torch_iista.encoder.linear import conjugate_gradients
from torch_iista.operators.sensing import Sensing
from torch_iista.operators.spectrum import Product
from torch_iista.support.tensors import safe_divisor

#: The weight of smoothness in the first estimate, as a share of that of an average pixel's data.
_SMOOTHING = 0.5
#: The steps of conjugate gradients for that estimate. An inverse may take three times as many.
_STEPS = 10
#: The side of the window whose mean the codes need not explain.
_WINDOW = 15


class SolvedSensing(Sensing):
    """A Φ that offers no inverse, with conjugate gradients in its place."""

    has_inverse = True

    def __init__(self, sensing: Sensing) -> None:
        vars(self).update(vars(sensing))

    def damped_inverse(self, y: Tensor, gamma: Tensor) -> Tensor:
        gamma = self.for_each_signal(gamma)
        return _solved(lambda u: self.gram(u) + gamma * u, self.adjoint(y), 3 * _STEPS)


def smooth_fit(sensing: Sensing, y: Tensor) -> Tensor:
    """Nearly the picture u with the least ‖Φu − y‖² + μ‖∇u‖²."""
    mean, back = sensing.for_each_signal(sensing.spectrum.mean), sensing.adjoint(y)
    # Conjugate gradients spread slowly into large holes, so they start from the best flat picture.
    of_ones = sensing.gram(torch.ones_like(back)) / mean
    weight = of_ones.mean((2, 3), keepdim=True).clamp(min=0.01)
    flat = (back.mean((2, 3), keepdim=True) / mean / weight).expand_as(back)

    def product(u: Tensor) -> Tensor:
        return sensing.gram(u) / mean + _SMOOTHING * _roughness(u)

    return flat + _solved(product, (back - sensing.gram(flat)) / mean, _STEPS)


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


def _solved(product: Product, right: Tensor, steps: int) -> Tensor:
    """Conjugate gradients from 0, for each picture."""
    size = safe_divisor(right.detach().abs().amax((1, 2, 3), keepdim=True))
    rtol = 1e3**0.5 * torch.finfo(right.dtype).eps
    return size * conjugate_gradients(product, right / size, rtol, steps, may_stall=False)[0]
