"""The LightningModule that trains a `SparseReconstructor`, or any other model(y, physics)."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn

from torch_iista.deepinv import SparseReconstructor
from torch_iista.deepinv.reconstructor import PRETRAINED_DEPTH, PRETRAINED_WIDTH
from torch_iista.files.limits import check_depth
from torch_iista.lightning.base_module import SteppedModule
from torch_iista.lightning.data.pictures import Measured, Pictures
from torch_iista.lightning.data.stepped import Stream
from torch_iista.lightning.keeper import Keeper, TrainingFailed
from torch_iista.lightning.muon import MuonBesideAdam
from torch_iista.lightning.rebuilding import describe_networks, from_description
from torch_iista.lightning.schedule import scheduled
from torch_iista.saving import load
from torch_iista.support.tensors import full_precision
from torch_iista.support.user_code import seeded

NAME = "reconstructor"
#: The peak learning rates from untrained weights and from trained ones.
_RATE, _FINE_RATE = 0.005, 0.0003
#: A weight's learning rate as a multiple of the model's, by a part of its name.
_PACES = {"raw_": 5.0, "powers": 2.0, "filters": 0.6, "offset": 0.2}
#: For the weights that have no pace of their own. In a long run, they would grow without it.
_DECAY = 0.05
_WARMUP_STEPS = 30


class PictureModule(SteppedModule):
    """Trains a `SparseReconstructor` on a mix of measurements, and keeps its best weights.

    Args:
        start: The first weights: "untrained", "pretrained" or a model file. By default, a folder
            of pictures fine-tunes the pretrained ones, and dead leaves train new ones.
        depth: The layers of an untrained model.
        width: The channels of an untrained model's gates.
        learning_rate: Its peak. By default 0.005 for an untrained model, and 0.0003 for others.
    """

    #: A network without a last step towards the measurements does better without that care.
    minds_faint_noise = True

    def __init__(
        self,
        start: str | None = None,
        depth: int = PRETRAINED_DEPTH,
        width: int = PRETRAINED_WIDTH,
        learning_rate: float | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        check_depth(depth, "depth")
        if learning_rate is not None and not 0 < learning_rate < math.inf:
            raise ValueError(f"learning_rate must be positive and finite, not {learning_rate}")
        #: To train a network of your own, put it here under `NAME` before the fit.
        self.nets, self.keeper = nn.ModuleDict(), Keeper()

    @property
    def net(self) -> Any:
        return self.nets[NAME]

    def build(self, data: Pictures) -> None:
        """Makes the model, unless there is one."""
        self.data = data
        self.start = self.hparams["start"] or ("pretrained" if data.folder else "untrained")
        if NAME not in self.nets:
            with seeded(int(data.random(Stream.NETWORKS).integers(2**32))):
                self.nets[NAME] = self._first_model(data)

    def _first_model(self, data: Pictures) -> SparseReconstructor:
        sizes = self.hparams["depth"], self.hparams["width"]
        if self.start == "untrained":
            return SparseReconstructor(1, *sizes, shared=True)
        if sizes != (PRETRAINED_DEPTH, PRETRAINED_WIDTH):
            raise ValueError(
                f"depth and width are those of an untrained model, but start is {self.start}: "
                "leave them out, or set start to untrained"
            )
        if self.start == "pretrained":
            return SparseReconstructor(pretrained=True)
        if not isinstance(model := load(self.start), SparseReconstructor):
            raise ValueError(f"{self.start} holds a {type(model).__name__}, not a reconstructor")
        if not model.shared and set(data.channels) != {own := model.filters.shape[1]}:
            raise ValueError(
                f"{self.start} takes only {own} channels: set data.channels to [{own}]"
            )
        return model.float()

    def setup(self, stage: str) -> None:
        self.build(self.trainer.datamodule)  # type: ignore[attr-defined]

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        rate = self.hparams["learning_rate"] or (_RATE if self.start == "untrained" else _FINE_RATE)
        by_pace: dict[float, list[Tensor]] = {}
        for name, weight in self.net.named_parameters():
            pace = next((pace for part, pace in _PACES.items() if part in name), 1.0)
            by_pace.setdefault(pace, []).append(weight)
        groups = [
            {"params": weights, "lr": rate * pace, "weight_decay": _DECAY * (pace == 1)}
            for pace, weights in by_pace.items()
        ]
        factor = partial(_rate_factor, self.planned_steps())
        return scheduled(MuonBesideAdam(groups), [factor] * len(groups))

    def on_train_start(self) -> None:
        if not self.global_step:
            self.keeper.restart()
            self._validate()

    def training_step(self, batch: Measured, batch_idx: int) -> Tensor:
        restored = self.net(batch.y, batch.physics, batch.sigma)
        with full_precision(self.device):
            # Like a PSNR, a logarithm weighs all tasks alike. The floor keeps easy crops in check.
            losses = (_power(restored - batch.clean) + 3e-4).log()
            loss = (losses + _care(restored, batch) if self.minds_faint_noise else losses).mean()
        if self.trainer.world_size > 1:  # DDP wants a gradient for the weights for colour too
            loss = loss + 0 * sum(weight.sum() for weight in self.parameters())
        return loss

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        if not nn.utils.clip_grad_norm_(self.parameters(), 1.0).isfinite():
            self.zero_grad()  # one bad batch should not end a run of hours

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self.log("val/psnr_db", self._validate(), batch_size=1, sync_dist=True)

    def on_fit_end(self) -> None:
        if self.keeper.steps[-1:] != [self.global_step]:  # it ended between two validations
            with self.on_training_device():
                self._validate()
        self.keeper.restore(self.nets)
        self.eval()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        describe_networks(checkpoint, {NAME: self.net})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if NAME not in self.nets:
            self.nets[NAME] = from_description(checkpoint, NAME)

    def _validate(self) -> float:
        psnr = torch.cat(psnrs(self.net, self.data.validation_batches, self.device)).mean().item()
        if self.keeper.steps[-1:] != [self.global_step]:
            score = -psnr if math.isfinite(psnr) else math.inf
            self.keeper.record(self.global_step, {NAME: score}, self.nets)
        if reason := self.keeper.collapses("PSNR").get(NAME):
            self.keeper.restore(self.nets)
            raise TrainingFailed(
                f"At step {self.global_step}, {reason}. Try a lower learning rate."
            )
        return psnr


def _care(restored: Tensor, batch: Measured) -> Tensor:
    """The error in what is measured, which the floor of the loss would hide under faint noise.

    It counts far more if it is above that of y itself, as when grain is taken for noise.
    """
    physics, error = batch.physics, restored - batch.clean
    share = _power(physics.mask).clamp(min=0.01)
    measured, noise = _power(physics.A(error)) / share, _power(batch.y - physics.A(batch.clean))
    harm = ((measured + 1e-6) / (noise / share + 1e-6)).log().relu()
    floor = 0.3 * physics.sigma.flatten() ** 2 + 2e-6
    # No estimate can match a nearly exact y, and trying to would leave all weak noise in place.
    harm = harm.where(physics.sigma.flatten() > 0.5 / 255, 0.2 * harm)
    return 0.15 * (measured + floor).log() + harm


@torch.no_grad()
def psnrs(net: Any, batches: Sequence[Measured], device: Any = "cpu") -> list[Tensor]:
    """Those of each batch's crops. They stop at 50 dB, or exact crops would decide a mean."""
    found, was_training = [], net.training
    net.eval()
    for clean, y, physics, sigma, _ in batches:
        sigma = None if sigma is None else sigma.to(device)
        error = net(y.to(device), physics.to(device), sigma).cpu() - clean
        found.append(-10 * _power(error).clamp(min=1e-5).log10())
    net.train(was_training)
    return found


def _power(pictures: Tensor) -> Tensor:
    return pictures.square().mean((1, 2, 3))


def _rate_factor(steps: int, step: int) -> float:
    """It falls in a straight line over the last 80% of the steps."""
    return min((step + 1) / _WARMUP_STEPS, 1, (1 - step / steps) / 0.8)
