"""What a refit asks of a loss beside its gradient: its precision, curvature and scale."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from torch_iista.operators.spectrum import signs
from torch_iista.problems import Problem
from torch_iista.support.tensors import copy_with, rms, safe_divisor, widened

#: Where a loss is flat, as Huber's is at an outlier, it counts as curving by this share.
FLATTEST = 1e-8


def in_double(problem: Problem) -> Problem:
    """The loss in double precision, unless it refuses that. The operator stays as it is."""
    wide = copy_with(problem, y=widened(problem.y))
    with suppress(Exception):  # a caller's loss may refuse in any way
        wide.loss_gradient(wide.y)
        return wide
    return problem


def slopes_and_bends(problem: Problem, prediction: Tensor) -> tuple[Tensor, Tensor]:
    """The loss's gradient in the prediction, and its second derivative in each real number of that.

    The second is a difference along signs that look random, so a loss need not support autograd.
    It is only a rough estimate unless the loss is a sum over those numbers.
    """
    slopes, ndim = problem.loss_gradient(prediction), prediction.ndim - len(problem.batch_shape)
    size = safe_divisor(rms(prediction, ndim) + rms(slopes, ndim) / problem.curvature)
    point = _as_real(prediction)
    size = size.view(size.shape + (1,) * (point.ndim - size.ndim))
    nudge = (
        signs(point, ndim + prediction.is_complex()) * size * torch.finfo(point.dtype).eps ** 0.5
    )
    bends = _as_real(problem.loss_gradient(_like(point + nudge, prediction)) - slopes) / nudge
    return slopes, _like(bends.nan_to_num().clamp(min=FLATTEST * problem.curvature), prediction)


def dispersion(problem: Problem, squared_slopes: Tensor, bends: Tensor, used: Tensor) -> Tensor:
    """What turns twice a loss into a deviance, from sums over the measurements.

    For least squares it is the noise's variance, and for a likelihood about 1. `used` is the share
    of the measurements that the fit has spent.
    """
    if problem.expects_misfit:
        return torch.ones_like(squared_slopes)
    return squared_slopes / bends / (1 - used).clamp(min=0.02)


def price_of(numbers: Tensor, groups: float, rows: int) -> Tensor:
    """The deviance that a group of D real numbers must save, among G groups and M measurements.

    It is 2·ln G + D·ln M, as in the extended BIC. That asks too much of a large group, since noise
    seldom saves over 2D + 3·(ln G + 3) in any group (Laurent and Massart, 2000).
    """
    beyond_noise = 2 * numbers + 3 * (math.log(groups) + 3)
    return beyond_noise.minimum(2 * math.log(groups) + numbers * math.log(rows))


def _as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _like(tensor: Tensor, like: Tensor) -> Tensor:
    return torch.view_as_complex(tensor.contiguous()) if like.is_complex() else tensor
