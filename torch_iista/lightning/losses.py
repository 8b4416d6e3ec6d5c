"""Training losses. Each takes an estimate and its target, both (B, n)."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from torch_iista.tensors import nonzero

LossName = Literal["log_nmse", "mean_log_nmse", "mse"]


def log_nmse(estimate: Tensor, target: Tensor) -> Tensor:
    """The batch's NMSE in dB. Its gradient does not fade as the error falls."""
    return _decibels(estimate.flatten(), target.flatten())


def mean_log_nmse(estimate: Tensor, target: Tensor) -> Tensor:
    """The mean of each signal's NMSE in dB, so that noisy signals do not drown clean ones."""
    counted = target.any(-1)  # a zero signal has no relative error
    return (_decibels(estimate, target) * counted).sum() / nonzero(counted.sum())


def _decibels(estimate: Tensor, target: Tensor) -> Tensor:
    size = nonzero(target.abs().amax(-1, keepdim=True))
    error = ((estimate - target) / size).square().sum(-1)
    # The floor lies below rounding, and keeps exact recovery finite.
    floor = (torch.finfo(error.dtype).eps / 8) ** 2
    return 10 * (error / nonzero((target / size).square().sum(-1)) + floor).log10()


LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "log_nmse": log_nmse,
    "mean_log_nmse": mean_log_nmse,
    "mse": torch.nn.functional.mse_loss,
}
