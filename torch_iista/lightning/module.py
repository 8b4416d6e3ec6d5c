"""The LightningModule: several unrolled networks, trained side by side on the same batches."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn, TypeVar

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn

from torch_iista.files.limits import check_depth
from torch_iista.lightning.data.base import Batch, Experiment
from torch_iista.lightning.keeper import Keeper, TrainingFailed
from torch_iista.lightning.losses import LOSSES, LossName, log_nmse, mean_log_nmse
from torch_iista.lightning.networks import RECIPES
from torch_iista.lightning.schedule import grown, rate_factor
from torch_iista.network import UnrolledNet

T = TypeVar("T")
LEARNING_RATE = 0.04
_DIVERGENCE = (FloatingPointError, torch.linalg.LinAlgError)


class UnrolledModule(LightningModule):
    """Unrolled networks that share their data and nothing else.

    Where an option takes a mapping, its keys are network names, and the others keep the default.
    After training, `nets` holds each network at its best validated weights.

    Args:
        networks: Which to train: iista, adaptive, alista, lista, lista_cp, lista_cpss.
        depth: The number of layers.
        tied: The gains that all layers share: true, false or names. By default, only the
            adaptive network's gamma.
        layer_args: Arguments of each network's layer, such as {iista: {learn: [alpha]}}.
        learning_rate: The peak of Adam's rate, which rises and then falls along a cosine.
        dictionary_learning_rate: The same for a dictionary that is learned.
        warmup: The share of the steps over which the rate rises.
        progressive: The share of the steps over which a network grows from one layer to all.
        loss: log_nmse is the batch's NMSE in dB, mean_log_nmse the mean of each signal's, and
            mean_norm the mean length of the errors.
        clip: The largest norm of each network's gradient.
    """

    def __init__(
        self,
        networks: Sequence[str] = ("iista", "adaptive"),
        depth: int = 16,
        tied: bool | list[str] | dict[str, bool | list[str]] | None = None,
        layer_args: dict[str, dict[str, Any]] | None = None,
        learning_rate: float | dict[str, float] = LEARNING_RATE,
        dictionary_learning_rate: float = 0.002,
        warmup: float = 0.1,
        progressive: float | dict[str, float] = 0.0,
        loss: LossName = "log_nmse",
        clip: float = 1.0,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        if set(networks) - set(RECIPES) or len(set(networks)) < len(networks):
            raise ValueError(f"networks must be distinct names from {[*RECIPES]}, not {networks}")
        if loss not in LOSSES:
            raise ValueError(f"loss must be one of {[*LOSSES]}, not {loss!r}")
        check_depth(depth, "depth")
        for name in ("learning_rate", "dictionary_learning_rate", "clip"):
            if not all(0 < value < math.inf for value in _values(self.hparams[name])):
                raise ValueError(f"{name} must be positive and finite, not {self.hparams[name]}")
        for name in ("warmup", "progressive"):
            if not all(0 <= value < 1 for value in _values(self.hparams[name])):
                raise ValueError(f"{name} must lie in [0, 1), not {self.hparams[name]}")
        #: Networks of your own can be added here before training.
        self.nets = nn.ModuleDict()
        self.keeper = Keeper()

    def build(self, data: Experiment) -> None:
        """Makes the named networks for the data's matrix, unless they exist."""
        if not (data.validation.target.any() and data.test.target.any()):
            raise ValueError("the validation or test signals are all zero, so they have no NMSE")
        self.data = data
        for name in self.hparams["networks"]:
            if name not in self.nets:
                arguments = {"nonnegative": data.nonnegative} | self._of(name, "layer_args", {})
                layer, tied = (
                    RECIPES[name].layer(arguments),
                    self._of(name, "tied", RECIPES[name].tied),
                )
                self.nets[name] = data.network(layer, self.hparams["depth"], tied)
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError("there is nothing to train: no network has a gain that is learned")
        for option, value in self.hparams.items():
            if isinstance(value, dict) and (unknown := set(value) - {*RECIPES, *self.nets}):
                raise ValueError(f"{option} names {sorted(unknown)}, but networks are {[*RECIPES]}")

    def named_nets(self) -> dict[str, UnrolledNet]:
        return dict(self.nets.items())  # type: ignore[arg-type]

    def setup(self, stage: str) -> None:
        self.build(self.trainer.datamodule)  # type: ignore[attr-defined]
        baseline = self.data.baseline(self.hparams["depth"])
        self._baseline_score = self._score(baseline.run(self.data.validation.y).x)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        self.total_steps = int(self.trainer.estimated_stepping_batches)
        if self.total_steps < 1:
            raise ValueError("the learning rate's schedule needs max_steps of at least 1")
        groups, factors = [], []
        for name, net in self.named_nets().items():
            hold = self._of(name, "progressive", 0.0)
            for part, rate in (
                (net.layers, self._of(name, "learning_rate", LEARNING_RATE)),
                (net.dictionary, self.hparams["dictionary_learning_rate"]),
            ):
                groups.append({"params": list(part.parameters()), "lr": rate})
                factors.append(partial(rate_factor, self.total_steps, self.hparams["warmup"], hold))
        # Adam treats each number alone, so one optimiser keeps the networks independent.
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.95), fused=True)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factors)  # type: ignore[arg-type]
        self._weights = {name: list(net.parameters()) for name, net in self.nets.items()}
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        losses = {name: self._loss(name, net, batch) for name, net in self.named_nets().items()}
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if self.trainer.loggers and every and (self.global_step + 1) % every == 0:
            self.log_dict({f"train/{name}_loss": loss for name, loss in losses.items()})
        total = torch.stack(list(losses.values())).sum()
        if self.trainer.world_size > 1:  # DDP waits for a gradient from layers not yet grown
            total = total + _touching(self, 0.0)
        return total

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for name, weights in self._weights.items():
            if not nn.utils.clip_grad_norm_(weights, self.hparams["clip"]).isfinite():
                self._fail(f"the {name} network diverged: its codes or gradient are not finite")

    def on_train_start(self) -> None:
        self._validate()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        scores = self._validate() | {"baseline": self._baseline_score}
        # Every rank scores the whole validation set, so all take the same decisions.
        named = {f"val/{name}_nmse_db": score for name, score in scores.items()}
        self.log_dict(named, batch_size=len(batch.y), sync_dist=True)

    def on_fit_end(self) -> None:
        self._validate()
        self.keeper.restore(self.nets)

    def _loss(self, name: str, net: UnrolledNet, batch: Batch) -> Tensor:
        growth = self._of(name, "progressive", 0.0) * self.total_steps
        try:
            x = grown(net, batch.y, self.global_step, growth)
        except _DIVERGENCE:
            return _touching(net, math.nan)  # through the gradient, every rank hears of it
        return LOSSES[self.hparams["loss"]](self.data.estimate(net, x), batch.target)

    @torch.no_grad()
    def _validate(self) -> dict[str, float]:
        if self.global_step not in self.keeper.steps:
            y, scores = self.data.validation.y.to(self.device), dict.fromkeys(self.nets, math.inf)
            for name, net in self.named_nets().items():
                with suppress(*_DIVERGENCE):
                    scores[name] = self._score(self.data.estimate(net, net(y)))
            self.keeper.record(self.global_step, scores, self.nets)
            if reason := self.keeper.collapse():
                self._fail(reason)
        return {name: history[-1] for name, history in self.keeper.scores.items()}

    def _score(self, estimate: Tensor) -> float:
        measure = mean_log_nmse if self.hparams["loss"] == "mean_log_nmse" else log_nmse
        score = measure(estimate.cpu(), self.data.validation.target).item()
        return math.inf if math.isnan(score) else score

    def _fail(self, reason: str) -> NoReturn:
        self.keeper.restore(self.nets)
        advice = "Try a lower learning rate" if self.global_step else "Check its layer_args"
        raise TrainingFailed(f"Training stopped at step {self.global_step}: {reason}. {advice}.")

    def _of(self, network: str, option: str, default: T) -> T:
        value = self.hparams[option]
        value = value.get(network) if isinstance(value, dict) else value
        return default if value is None else value


def _values(option: float | dict[str, float]) -> list[float]:
    return list(option.values()) if isinstance(option, dict) else [option]


def _touching(module: nn.Module, factor: float) -> Tensor:
    """A term whose gradient is `factor` for every parameter."""
    return factor * torch.stack([parameter.sum() for parameter in module.parameters()]).sum()
