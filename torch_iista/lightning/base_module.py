"""What our LightningModules share: full precision, a known length, and exact resuming."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks.early_stopping import EarlyStopping, EarlyStoppingReason
from lightning.pytorch.plugins.precision import HalfPrecision, MixedPrecision, Precision
from lightning.pytorch.utilities import rank_zero_warn
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import distributed
from torch.amp import GradScaler
from torch.optim import Adam

from torch_iista.lightning.schedule import scheduled


class SteppedModule(LightningModule):
    """A module that trains for a known number of steps, in at least single precision.

    It is in training mode during `fit`, whatever its mode was before.
    """

    @classmethod
    def load_from_checkpoint(cls, *arguments: Any, **options: Any) -> Self:
        """Lightning's own. Its older versions would import any `_instantiator` in the file."""
        options.setdefault("_instantiator", None)
        return super().load_from_checkpoint(*arguments, **options)

    def configure_callbacks(self) -> list[Callback]:
        return [_KeepSinglePrecision(), _ResumeExactly()]

    def on_fit_start(self) -> None:
        self.train()

    def planned_steps(self) -> int:
        """The length of this fit, over which the learning rate rises and falls."""
        steps = self.trainer.estimated_stepping_batches
        if not 1 <= steps < math.inf:
            raise ValueError(
                "the learning rate's schedule needs an end: give the Trainer a max_steps or "
                "max_epochs of at least 1"
            )
        return int(steps)

    def scheduled_adam(
        self,
        groups: list[dict[str, Any]],
        betas: tuple[float, float],
        factors: Sequence[Callable[[int], float]],
    ) -> OptimizerLRSchedulerConfig:
        """Adam, with each group's rate multiplied at every step by its function of the step."""
        # In mixed precision, Lightning neither unscales nor clips a fused optimiser's gradients.
        is_mixed = isinstance(self.trainer.precision_plugin, MixedPrecision)
        is_real = not any(each.is_complex() for each in self.parameters())
        return scheduled(Adam(groups, betas=betas, fused=is_real and not is_mixed), factors)

    @contextmanager
    def on_training_device(self) -> Iterator[None]:
        """By `on_fit_end` the module is on the CPU, where the ranks of a GPU run cannot talk."""
        self.to(self.trainer.strategy.root_device)
        yield
        self.cpu()

    @property
    def replicas(self) -> Any:
        """The process group of the ranks that train this module, or None if it is alone."""
        return distributed.group.WORLD if self.trainer.world_size > 1 else None

    @property
    def scaler(self) -> GradScaler | None:
        """What multiplies the loss under `16-mixed`."""
        return getattr(self.trainer.precision_plugin, "scaler", None)


class _KeepSinglePrecision(Callback):
    """`bf16-true` and `16-true` would round A and the signals to two or three digits."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if isinstance(trainer.precision_plugin, HalfPrecision):
            rank_zero_warn(
                f"precision {trainer.precision} would round the matrix and the signals themselves, "
                "so training uses 32-true instead."
            )
            trainer.strategy.precision_plugin = Precision()


class _ResumeExactly(Callback):
    """Makes a resumed run stop where the unbroken one would have."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A checkpoint restores why `EarlyStopping` ended the run, but Lightning would train on.
        if trainer.ckpt_path and any(map(_has_stopped, trainer.early_stopping_callbacks)):
            trainer.should_stop = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Under max_steps, Lightning would end the saved epoch a second time. That counts it twice,
        # and calls `EarlyStopping` without any metrics. So move straight on to the next epoch.
        loop = trainer.fit_loop
        batches = loop.epoch_loop.batch_progress.current.completed
        if loop.restarting and not loop.restarted_mid_epoch and batches == loop.max_batches:
            if loop.restarted_on_epoch_end:
                loop.epoch_progress.increment_completed()
            loop.on_iteration_done()
            loop.epoch_loop.on_iteration_done()


def _has_stopped(callback: EarlyStopping) -> bool:
    return callback.stopping_reason != EarlyStoppingReason.NOT_STOPPED
