"""Simulated measurements of pictures, with the methods of a deepinv physics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor, fft
from torch.nn import functional

_WORDS = {
    "noise": "noise",
    "mask": "{:.0%} of pixels",
    "samples": "{:.0%} of each channel's pixels",
    "holes": "holes of up to {:g} pixels",
    "mosaic": "Bayer mosaic",
    "blur": "blur {:g}",
    "defocus": "defocus {:g}",
    "streak": "streak {:g}",
    "shake": "shake {:g}",
    "smaller": "smaller by {:g}",
    "lines": "{:.0%} of Fourier lines",
    "scattered": "{:.0%} of frequencies",
    "angles": "tomography from {:g} angles",
}
_LEAVING_PIXELS_APART = ("noise", "mask", "samples", "holes", "mosaic")
#: A matrix without negative entries, as of a large tomogram, weighs the mean up to so much more.
_FAVOURING_THE_MEAN = {"scattered": 50.0, "angles": 4.0}


@dataclass(frozen=True)
class Task:
    #: A key of `_WORDS`, which also says what the amount is.
    kind: str
    amount: float
    #: The noise's standard deviation, on a scale of 255.
    sigma: float

    def __str__(self) -> str:
        return f"{_WORDS[self.kind].format(self.amount)}, σ {self.sigma:g}"


class Measurement:
    """For each picture, a filter with circular borders and then a mask of pixels.

    y has the shape of the pictures, with zeros for what is not measured. Fourier lines are held as
    the picture that they make. Two channels are the parts of one complex picture. What is random
    comes from PyTorch's global generator. A `margin` hides so many pixels of y at each border, as
    a real blur does, which leaves no formula for `prox_l2`.
    """

    def __init__(
        self, tasks: Sequence[Task], size: Sequence[int], channels: int = 1, margin: int = 0
    ) -> None:
        self.size, self.is_complex = tuple(size), channels == 2
        self.has_filters = any(task.kind not in _LEAVING_PIXELS_APART for task in tasks)
        self.mask = torch.stack([_mask(task, channels, *size) for task in tasks])
        if margin:
            inside = self.mask[..., margin:-margin, margin:-margin]
            self.mask = functional.pad(inside, [margin] * 4)
            vars(self)["prox_l2"] = None
        responses = [_response(task, self.is_complex, *size) for task in tasks]
        # ΦΦᴴ is a filter too, since a mask comes only without a filter or on a regular grid.
        powers = map(_aliased_power, tasks, responses)
        kept = size[1] if self.is_complex else size[1] // 2 + 1
        self.response, self.power = (
            torch.stack(list(each))[:, None, :, :kept] for each in (responses, powers)
        )
        self.sigma = torch.tensor([task.sigma / 255 for task in tasks]).view(-1, 1, 1, 1)
        self.is_in_fourier = torch.tensor([task.kind in ("lines", "scattered") for task in tasks])

    def to(self, device: torch.device | str) -> "Measurement":
        """Moves it in place, as Lightning does with a batch."""
        vars(self).update({k: v.to(device) for k, v in vars(self).items() if torch.is_tensor(v)})
        return self

    def measure(self, clean: Tensor) -> Tensor:
        """Only what is measured gets noise. As in the literature, it is not clipped or rounded."""
        noise = self.sigma * torch.randn_like(clean)
        in_fourier = self.is_in_fourier.view(-1, 1, 1, 1)
        where_measured = self._filtered(noise, self.response.abs().sign())
        return self.A(clean) + torch.where(in_fourier, where_measured, self.mask * noise)

    def A(self, picture: Tensor) -> Tensor:
        return self.mask * self._filtered(picture, self.response)

    def A_adjoint(self, y: Tensor) -> Tensor:
        return self._filtered(self.mask * y, self.response.conj())

    def prox_l2(self, z: Tensor, y: Tensor, gamma: Tensor | float) -> Tensor:
        """The u with the least gamma/2·‖Au − y‖² + ½·‖u − z‖²."""
        residual = self.mask * (y - self.A(z) if z.any() else y)
        if not self.has_filters:
            return z + residual / (1 + 1 / gamma)
        return z + self._filtered(residual, self.response.conj() * (1 / (self.power + 1 / gamma)))

    def _filtered(self, picture: Tensor, response: Tensor) -> Tensor:
        if not self.has_filters:
            return picture
        if not self.is_complex:
            return fft.irfft2(response * fft.rfft2(picture), self.size)
        whole = fft.ifft2(response * fft.fft2(torch.complex(*picture.split(1, 1))))
        return torch.cat([whole.real, whole.imag], 1)


def _mask(task: Task, channels: int, height: int, width: int) -> Tensor:
    rows, columns, amount = torch.arange(height)[:, None], torch.arange(width), task.amount
    mask = torch.ones(channels, height, width)
    if task.kind in ("mask", "samples"):
        mask *= torch.rand(channels if task.kind == "samples" else 1, height, width) < amount
    elif task.kind == "holes":  # blocks and scratches, which hide about a tenth
        for _ in range(math.ceil(height * width / (20 * amount**2))):
            top, left = (torch.rand(2) * torch.tensor([height, width])).tolist()
            place = torch.complex(columns - left, rows - top) * (6.3j * torch.rand(())).exp()
            thickness = float(amount ** torch.rand(()))
            length = 2 * amount**2 / (thickness + 1)
            mask *= (place.real.abs() > length / 2) | (place.imag.abs() > thickness / 2)
    elif task.kind == "mosaic":  # its amount picks which of a cell's four pixels is red
        colours = (rows + int(amount) // 2) % 2 + (columns + int(amount)) % 2
        mask *= colours == torch.arange(channels).view(-1, 1, 1)
    elif task.kind == "smaller":
        mask *= (rows % amount == 0) & (columns % amount == 0)
    return mask


def _response(task: Task, is_complex: bool, height: int, width: int) -> Tensor:
    rows, columns, amount = fft.fftfreq(height)[:, None], fft.fftfreq(width), task.amount
    response = torch.ones(height, width, dtype=torch.cfloat)
    if task.kind == "blur":
        taps = (-(torch.arange(-12, 13) ** 2) / (2 * amount**2)).softmax(0)
        response *= _of_taps(taps, rows) * _of_taps(taps, columns)
    elif task.kind == "defocus":
        response *= fft.fft2(_aperture(amount, rows * height, columns * width))
    elif task.kind == "streak":  # along the diagonal
        response *= _of_taps(torch.ones(int(amount)) / amount, rows + columns)
    elif task.kind == "shake":
        response *= fft.fft2(_shake(amount, height, width))
    elif task.kind == "smaller":
        taps = _reducing_taps(int(amount))
        response *= _of_taps(taps, rows) * _of_taps(taps, columns)
    elif task.kind == "lines":
        response *= _lines(width, amount, is_complex)
    elif task.kind == "scattered":  # which is like a random matrix
        drawn = torch.rand(height, width)
        response *= (drawn if is_complex else (drawn + _mirrored(drawn)) % 1) < amount
        response[0, 0] = 1
    elif task.kind == "angles":
        response *= _spokes(amount, rows * height, columns * width)
    if task.kind in _FAVOURING_THE_MEAN and torch.rand(()) < 0.5:
        response[0, 0] *= _FAVOURING_THE_MEAN[task.kind] ** torch.rand(())
    return response


def _aliased_power(task: Task, response: Tensor) -> Tensor:
    factor, (height, width) = int(task.amount) if task.kind == "smaller" else 1, response.shape
    if height % factor or width % factor:
        raise ValueError(f"a picture of {height} x {width} cannot be made smaller by {factor}")
    power, turns = response.abs() ** 2, product(range(factor), repeat=2)
    shifted = [power.roll((i * height // factor, j * width // factor), (0, 1)) for i, j in turns]
    return torch.stack(shifted).mean(0)


def _of_taps(taps: Tensor, frequencies: Tensor) -> Tensor:
    places = torch.arange(len(taps)) - len(taps) // 2
    return torch.cos(2 * math.pi * frequencies[..., None] * places) @ taps


def _aperture(radius: float, rows: Tensor, columns: Tensor) -> Tensor:
    """A disc or a square around the pixel (0, 0). Unlike a Gaussian, it wipes out whole bands."""
    if torch.rand(()) < 0.6:
        inside = (radius + 0.5 - rows.hypot(columns)).clamp(0, 1)
    else:
        inside = (rows.abs().maximum(columns.abs()) < round(radius) + 0.5).float()
    return inside / inside.sum()


def _shake(length: float, height: int, width: int) -> Tensor:
    """The trace of a hand whose speed drifts, around the pixel (0, 0)."""
    path = (4 * torch.randn(2, 1) + torch.randn(2, 64).cumsum(1)).cumsum(1)
    path = path - path.mean(1, keepdim=True)
    path = path * (length / 2 / path.norm(dim=0).max())
    down, across = (
        (1 - (fft.fftfreq(size, 1 / size)[:, None] - each).abs()).relu()
        for size, each in zip((height, width), path, strict=True)
    )
    return down @ across.T / path.shape[1]


def _reducing_taps(factor: int) -> Tensor:
    """The bicubic filter or, as often, a Gaussian that may be far narrower or wider."""
    distance = torch.arange(-3 * factor, 3 * factor + 1).abs() / factor
    if torch.rand(()) < 0.5:
        return (-(distance**2) / (2 * (0.1 + torch.rand(())) ** 2)).softmax(0)
    near, far = (
        (1.5 * distance - 2.5) * distance**2 + 1,
        -0.5 * (distance - 1) * (2 - distance).relu() ** 2,
    )
    return near.where(distance < 1, far) / factor


def _lines(width: int, share: float, is_complex: bool) -> Tensor:
    """As in MRI, a third of the kept lines are the lowest frequencies, and the rest are random."""
    frequencies = fft.fftfreq(width, 1 / width).round().long().abs()
    count = width if is_complex else width // 2 + 1  # a real picture's lines come in pairs
    kept, order = round(share * count), torch.rand(count)
    order[frequencies[:count].argsort(stable=True)[: max(2, round(kept / 3))]] = -1
    lines = torch.zeros(count).index_fill(0, order.argsort()[:kept], 1.0)
    return lines if is_complex else lines[frequencies]


def _spokes(count: float, rows: Tensor, columns: Tensor) -> Tensor:
    """Each projection gives one line through the origin of the spectrum."""
    angles = (torch.arange(round(count)) + torch.rand(())) * math.pi / round(count)
    distances = rows[..., None] * angles.cos() - columns[..., None] * angles.sin()
    power = (-2 * distances**2).exp().mean(-1)
    return ((power + _mirrored(power)) / 2).sqrt()


def _mirrored(spectrum: Tensor) -> Tensor:
    return spectrum.flip(0, 1).roll((1, 1), (0, 1))
