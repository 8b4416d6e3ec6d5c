"""Φ's damped inverse: the physics' own where that is quick and right, or conjugate gradients."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torch_iista.encoder.linear import conjugate_gradients, inner
from torch_iista.operators import Composed, Operator
from torch_iista.operators.sensing import InverseError, Sensing
from torch_iista.operators.spectrum import Product
from torch_iista.support.tensors import safe_divisor

#: The most steps of one solve. More would move the PSNR of an untrained model by about 0.02 dB.
STEPS = 11


class Invertible(Composed):
    """ΦD for a batch of pictures, where Φ always has a damped inverse.

    A solve takes up to `bare_steps` if Φ has no `prox_l2` at all.
    """

    def __init__(self, sensing: Any, dictionary: Operator, bare_steps: int = STEPS) -> None:
        super().__init__(sensing, dictionary)
        self.bare_steps = bare_steps

    def sensing_for(self, y: Tensor) -> Sensing:
        # deepinv's general prox_l2 starts each solve from nothing, and takes up to 50 steps.
        prox = getattr(self.given, "prox_l2", None)
        is_quick = getattr(prox, "__qualname__", "") != "LinearPhysics.prox_l2"
        try:
            sensing = Sensing(self.given, y, self.dictionary, uses_prox=is_quick)
        except InverseError as error:
            if error.__cause__ is None:  # it is wrong, where others only refuse
                warnings.warn(f"{error}. A slower solver takes its place.", stacklevel=2)
            sensing = Sensing(self.given, y, self.dictionary, uses_prox=False)
        steps = self.bare_steps if prox is None else STEPS
        return sensing if sensing.has_inverse else SolvedSensing(sensing, steps)


class SolvedSensing(Sensing):
    """A Φ that offers no inverse. Each solve of conjugate gradients starts from the last."""

    has_inverse = True

    def __init__(self, sensing: Sensing, steps: int = STEPS) -> None:
        vars(self).update(vars(sensing))
        self.steps = steps
        self._last: Tensor | None = None

    def damped_inverse(self, y: Tensor, gamma: Tensor) -> Tensor:
        gamma, right = self.for_each_signal(gamma), self.adjoint(y)

        def product(u: Tensor) -> Tensor:
            return self.gram(u) + gamma * u

        start = torch.zeros_like(right)
        if self._last is not None:  # its best multiple, which is never a worse start than 0
            last = self._last / peak(self._last)
            image = product(last)
            share = inner(last, right) / safe_divisor(inner(last, image))
            start, right = share * last, right - share * image
        self._last = start + solved(product, right, self.steps)
        return self._last


def solved(product: Product, right: Tensor, steps: int) -> Tensor:
    """Conjugate gradients from 0, for each picture."""
    size, rtol = peak(right), 1e3**0.5 * torch.finfo(right.dtype).eps
    return size * conjugate_gradients(product, right / size, rtol, steps, may_stall=False)[0]


def peak(pictures: Tensor) -> Tensor:
    return safe_divisor(pictures.detach().abs().amax((1, 2, 3), keepdim=True))
