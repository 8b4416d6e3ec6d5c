"""Masks, blurs and Fourier lines for grey pictures, with the methods of a deepinv physics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Task:
    #: "noise", "mask", "lines", "blur" or "streak".
    kind: str
    #: The share of pixels or Fourier lines that is kept, or a blur's σ or a streak's length.
    amount: float
    #: The noise's standard deviation, on a scale of 255.
    sigma: float

    def __str__(self) -> str:
        kept = f"{self.amount:.0%} of"
        words = {"noise": "noise", "mask": f"{kept} pixels", "lines": f"{kept} Fourier lines"}
        return f"{words.get(self.kind, f'{self.kind} {self.amount:g}')}, σ {self.sigma:g}"


def training_task(turn: int) -> Task:
    """The kinds take turns, so that every batch has a mix of them."""

    def between(low: float, high: float) -> float:
        return math.exp(torch.empty(()).uniform_(math.log(low), math.log(high)))

    return [
        Task("noise", 0, between(10, 55)),
        Task("mask", between(0.15, 0.7), between(2, 25)),
        Task("blur", between(0.8, 2.4), between(1, 20)),
        Task("noise", 0, between(10, 55)),
        Task("lines", between(0.2, 0.5), between(1, 15)),
    ][turn % 5]


class Measurement:
    """For each picture, either a mask of pixels or a symmetric filter with circular borders.

    A picture's Fourier lines are held as the picture that they make with zeros between them.
    """

    def __init__(self, tasks: Sequence[Task], size: Sequence[int]) -> None:
        self.size = height, width = tuple(size)
        self.mask = torch.ones(len(tasks), 1, height, width)
        self.response = torch.ones(len(tasks), 1, height, width // 2 + 1)
        rows, columns = torch.fft.fftfreq(height)[:, None], torch.fft.rfftfreq(width)
        for place, (kind, amount) in enumerate((task.kind, task.amount) for task in tasks):
            if kind == "mask":
                self.mask[place] = torch.rand(height, width) < amount
            elif kind == "lines":
                self.response[place] = _lines(len(columns), amount)
            elif kind == "blur":
                taps = (-(torch.arange(-12, 13) ** 2) / (2 * amount**2)).softmax(0)
                self.response[place] = _response(taps, rows) * _response(taps, columns)
            elif kind == "streak":  # along the diagonal, as from a moving camera
                self.response[place] = _response(torch.ones(int(amount)) / amount, rows + columns)
        self.has_filters = any(task.kind not in ("noise", "mask") for task in tasks)
        self.sigma = torch.tensor([task.sigma / 255 for task in tasks]).view(-1, 1, 1, 1)
        self.omits = torch.tensor([task.kind in ("mask", "lines") for task in tasks])

    def measure(self, clean: Tensor) -> Tensor:
        """Only what is measured gets noise. As in the literature, it is not clipped or rounded."""
        noise = self.sigma * torch.randn_like(clean)
        return self.A(clean) + torch.where(self.omits.view(-1, 1, 1, 1), self.A(noise), noise)

    def A(self, picture: Tensor) -> Tensor:
        return self._filtered(self.mask * picture, self.response)

    A_adjoint = A

    def prox_l2(self, z: Tensor, y: Tensor, gamma: Tensor | float) -> Tensor:
        """The u with the least gamma/2·‖Au − y‖² + ½·‖u − z‖²."""
        residual = self.mask * (y - self.A(z) if z.any() else y)
        if not self.has_filters:
            return z + residual / (1 + 1 / gamma)
        return z + self._filtered(residual, self.response / (self.response**2 + 1 / gamma))

    def _filtered(self, picture: Tensor, response: Tensor) -> Tensor:
        if not self.has_filters:
            return picture
        return torch.fft.irfft2(response * torch.fft.rfft2(picture), self.size)


def _response(taps: Tensor, frequencies: Tensor) -> Tensor:
    places = torch.arange(len(taps)) - len(taps) // 2
    return torch.cos(2 * math.pi * frequencies[..., None] * places) @ taps


def _lines(count: int, share: float) -> Tensor:
    """As in MRI, a third of the kept lines are the lowest frequencies, and the rest are random."""
    kept, order = round(share * count), torch.rand(count)
    order[: max(2, round(kept / 3))] = -1
    return torch.zeros(count).index_fill(0, order.argsort()[:kept], 1.0)
