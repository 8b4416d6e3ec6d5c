"""The scores of networks on an experiment's validation signals."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_iista.evaluation.scoring import NMSE, Scoring
from torch_iista.lightning.data.base import Experiment
from torch_iista.lightning.losses import measure_of
from torch_iista.support.tensors import full_precision
from torch_iista.support.user_code import UserCodeError, seeded

DIVERGENCE = (FloatingPointError, torch.linalg.LinAlgError)


@dataclass(frozen=True)
class Validation:
    data: Experiment
    scoring: Scoring
    #: The name of the training loss, whose way of averaging the NMSE it follows.
    loss: str
    device: torch.device

    @contextmanager
    def signals_for(self, name: str, net: nn.Module) -> Iterator[Tensor]:
        """The signals, with the network in evaluation mode. If it diverges, the block just ends."""
        was_training, device = net.training, self.device
        net.eval()  # in training mode, a layer may adapt its thresholds to the signals that it sees
        try:
            with suppress(*DIVERGENCE), torch.no_grad(), full_precision(device), seeded(0, device):
                yield self.data.validation.y.to(device)
        except UserCodeError as error:
            error.add_note(f"This is in validating the {name} network.")
            raise
        finally:
            net.train(was_training)

    def monitored(self, net: Any, x: Tensor) -> float:
        """The score of what a network returned."""
        return self._score(self.data.estimate(net, x).cpu())

    def _score(self, estimate: Tensor) -> float:
        if self.scoring.monitor in self.scoring.metrics:
            return self.scoring.error(estimate, self.data.validation.target)
        nmse = measure_of(self.loss if self.loss == "mean_log_nmse" else "log_nmse", "loss")
        score = nmse(estimate, self.data.validation.target).item()
        return math.inf if math.isnan(score) else score

    def others(self, name: str, net: Any) -> dict[str, float]:
        """A network's scores beside the monitored one."""
        scoring, target = self.scoring, self.data.validation.target
        if scoring.metrics:
            with self.signals_for(name, net) as y:
                estimate = self.data.estimate(net, net(y)).cpu()
                names = {*scoring.metrics, *[NMSE] * (estimate.shape == target.shape)}
                others = sorted(names - {scoring.monitor})
                return {each: scoring.value(each, estimate, target) for each in others}
        return {}

    @torch.no_grad()
    def of_baseline(self, depth: int) -> dict[str, float]:
        with suppress(ValueError):  # it may not apply, as a report would explain
            estimate = self.data.baseline(depth).run(self.data.validation.y).x
            return {"baseline": self._score(estimate.cpu())}
        return {}

    def beats_zero(self, net: Any) -> bool:
        with suppress(UserCodeError), self.signals_for("untrained", net) as y:
            estimate = self.data.estimate(net, net(y)).cpu()
            return Scoring().error(estimate, self.data.validation.target) < 0
        return False
