"""Training losses. Each takes an estimate and its target, both (B, n)."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from torch_iista.support.tensors import norm, safe_divisor

LossName = Literal["log_nmse", "mean_log_nmse", "mean_norm", "mse"]


def log_nmse(estimate: Tensor, target: Tensor) -> Tensor:
    """The batch's NMSE in dB. Its gradient does not fade as the error falls."""
    return _decibels((estimate - target).flatten(), target.flatten())


def mean_log_nmse(estimate: Tensor, target: Tensor) -> Tensor:
    """The mean of each signal's NMSE in dB, so that noisy signals do not drown clean ones."""
    counted = target.any(-1)  # a zero signal has no relative error
    return (_decibels(estimate - target, target) * counted).sum() / safe_divisor(counted.sum())


def mean_norm(estimate: Tensor, target: Tensor) -> Tensor:
    """The mean of ‖x̂ − x‖₂, in dB. Large signals count for more, but a few cannot take over."""
    errors, sizes = (norm(each, (-1,)).mean()[None] for each in (estimate - target, target))
    return _decibels(errors, sizes)


def mse(estimate: Tensor, target: Tensor) -> Tensor:
    """The mean squared error of an entry."""
    return _energy((estimate - target).flatten()) / target.numel()


def _energy(rows: Tensor) -> Tensor:
    return (rows.abs() if rows.is_complex() else rows).square().sum(-1)


def _decibels(error: Tensor, target: Tensor) -> Tensor:
    size = safe_divisor(target.abs().amax(-1, keepdim=True))
    error = _energy(error / size)
    # The floor lies below rounding, and keeps exact recovery finite.
    floor = (torch.finfo(error.dtype).eps / 8) ** 2
    return 10 * (error / safe_divisor(_energy(target / size)) + floor).log10()


LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "log_nmse": log_nmse,
    "mean_log_nmse": mean_log_nmse,
    "mean_norm": mean_norm,
    "mse": mse,
}
