"""Training losses, each of an estimate and its target (B, n), and those that a user brings."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from torch_iista.evaluation.scoring import NMSE, Measure, Scoring, as_rows, require_shape
from torch_iista.evaluation.sheets import require_metric_names
from torch_iista.support.tensors import norm, safe_divisor
from torch_iista.support.user_code import name_of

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


def scoring_of(loss: Any, metrics: Mapping[str, Any], monitor: str | None) -> Scoring:
    """The metrics, among them the loss if it is the user's own or is monitored."""
    if not isinstance(metrics, Mapping):
        raise TypeError(f"metrics must map names to functions, but is {metrics!r}")
    require_metric_names(metrics)
    measures = {name: measure_of(each, "metrics") for name, each in metrics.items()}
    measure, is_own = measure_of(loss, "loss"), label_of_measure(loss) not in LOSSES
    monitor = monitor or ("loss" if is_own else NMSE)
    if monitor not in (known := [NMSE, "loss", *measures]):
        raise ValueError(f"monitor must be one of {known}, not {monitor!r}")
    return Scoring(measures | ({"loss": measure} if is_own or monitor == "loss" else {}), monitor)


def measure_of(given: Any, argument: str) -> Measure:
    """A loss or a metric, from a callable or a name in `LOSSES`. No name imports anything."""
    if callable(given) and not isinstance(given, type):
        return given
    if isinstance(given, str) and given in LOSSES:
        return partial(_of_any_shape, LOSSES[given])
    if isinstance(given, str) and given.startswith("<"):
        return partial(_left_behind, argument)
    raise ValueError(
        f"{argument} must be one of {[*LOSSES]} or a function of the estimate and the target, "
        f"not {given!r}"
    )


def label_of_measure(given: Any) -> str:
    """What a checkpoint keeps of a loss or a metric, since it holds no code."""
    return given if isinstance(given, str) else f"<{name_of(given)}>"


def _of_any_shape(loss: Measure, estimate: Tensor, target: Tensor) -> Tensor:
    require_shape(estimate, target)
    return loss(as_rows(estimate), as_rows(target))


def _left_behind(argument: str, *_: Tensor) -> None:
    raise ValueError(
        f"a checkpoint holds no code, so pass {argument} again, as in "
        f"load_from_checkpoint(path, {argument}=...)"
    )
