"""How an estimate is scored: by its NMSE, by the user's metrics, and signal by signal."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from statistics import median
from typing import Any

import torch
from torch import Tensor

from torch_iista.evaluation.metrics import each_nmse_db, nmse_db
from torch_iista.support.tensors import as_tensor
from torch_iista.support.user_code import UserCodeError, blaming, called_on

#: A loss or a metric, as a function of the estimate and the target.
Measure = Callable[[Tensor, Tensor], Any]
Row = dict[str, Any]
NMSE = "nmse_db"
#: Starts the name of a score on simulated signals, in a row whose test signals were measured.
SIMULATED = "simulated_"
#: The shares of the signals, from the best one up, at which a row notes their score.
PERCENTILES = (1, *range(5, 100, 5), 99, 100)


@dataclass(frozen=True)
class Scoring:
    """The user's metrics, and the score by which every method is tuned and judged."""

    metrics: Mapping[str, Measure] = field(default_factory=dict)
    monitor: str = NMSE

    def value(self, name: str, estimate: Tensor, target: Tensor) -> float:
        if name not in self.metrics:
            require_shape(estimate, target)
            return nmse_db(estimate, target)
        with blaming(label_of_score(name)), torch.no_grad():
            return one_number(called_on(self.metrics[name], estimate, target)).item()

    def error(self, estimate: Tensor, target: Tensor) -> float:
        """The monitored score, with NaN as the worst."""
        error = self.value(self.monitor, estimate, target)
        return math.inf if math.isnan(error) else error

    def row(self, estimate: Tensor, target: Tensor) -> Row:
        """Each score that applies. `scores` lists their names, with the monitored one first."""
        has_nmse = estimate.shape == target.shape and bool(target.any())
        names = list(dict.fromkeys([self.monitor, *[NMSE] * has_nmse, *self.metrics]))
        row: Row = {name: self.value(name, estimate, target) for name in names}
        if has_nmse:
            row = _spread(NMSE, each_nmse_db(as_rows(estimate), as_rows(target))) | row
        if self.monitor in self.metrics:
            with suppress(UserCodeError):  # a metric may mean nothing for zeros, or for one signal
                row["score_of_zeros"] = self.error(torch.zeros_like(estimate), target)
            with suppress(UserCodeError):
                pairs = zip(estimate.split(1), target.split(1), strict=True)
                each = torch.tensor([self.value(self.monitor, *pair) for pair in pairs])
                row = _spread(self.monitor, each) | row
        return row | {"scores": names}


@dataclass(frozen=True)
class Spread:
    """A median and a range over the seeds. A seed that diverged counts as the worst, +∞."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Iterable[float]) -> "Spread":
        ranked = sorted(math.inf if math.isnan(value) else value for value in values)
        return cls(median(ranked), ranked[0], ranked[-1])


def one_number(value: Any) -> Tensor:
    """What a loss or a metric returned. Several numbers, such as one a signal, are averaged."""
    values = as_tensor(value, "its result")
    if values.is_complex():
        raise TypeError("its result must be real, but is complex")
    return (values if values.is_floating_point() else values.double()).mean()


def require_shape(estimate: Tensor, target: Tensor, whose: str = "the") -> None:
    if estimate.shape != target.shape:
        raise UserCodeError(
            f"{whose} estimate of one signal has shape {tuple(estimate.shape[1:])}, but its target "
            f"{tuple(target.shape[1:])}: only a loss and a metric of your own can compare those"
        )


def as_rows(signals: Tensor) -> Tensor:
    return signals.reshape(len(signals), -1)


def scores_of(row: Row) -> list[str]:
    """The first is the one that the row is judged by."""
    return row.get("scores", [NMSE])


def label_of_score(name: str) -> str:
    """What an error calls it."""
    return "the loss" if name == "loss" else f"the metric {name}"


def title_of_score(name: str) -> str:
    plain = name.removeprefix(SIMULATED)
    return ("NMSE (dB)" if plain == NMSE else plain) + ", simulated" * (plain != name)


def in_figures(value: float, score: str = NMSE) -> str:
    """A score to a tenth of a decibel, or else to three figures.

    >>> in_figures(-0.04), in_figures(-0.04, "missed"), in_figures(12345.6, "missed")
    ('0.0', '−0.04', '12346')
    """
    if not value < math.inf:
        return "diverged"
    if score.endswith("_db"):
        text = f"{round(value, 1) + 0.0:.1f}"
    else:
        text = f"{value + 0.0:.0f}" if 999 < abs(value) < 1e6 else f"{value + 0.0:.3g}"
    return text.replace("inf", "∞").replace("-", "−")


def _spread(name: str, each: Tensor) -> Row:
    ranked = each[~each.isnan()].double().sort().values
    if not (count := len(ranked)):
        return {}
    return {
        f"median_{name}": ranked[(count - 1) // 2].item(),
        f"worst_{name}": ranked[-math.ceil(count / 20) :].mean().item(),
        f"{name}_percentiles": [ranked[(count - 1) * at // 100].item() for at in PERCENTILES],
    }
