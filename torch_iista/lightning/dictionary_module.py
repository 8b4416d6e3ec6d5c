"""The LightningModule that trains a sparse autoencoder."""

import json
import math
import warnings
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor

from torch_iista.autoencoder import SparseAutoencoder, check_sizes
from torch_iista.autoencoder.calibration import calibrate
from torch_iista.autoencoder.model import check_aim
from torch_iista.autoencoder.objectives import Fit, first_coder, objective_for
from torch_iista.autoencoder.scale import tamed
from torch_iista.files.limits import check_depth
from torch_iista.lightning.base_module import SteppedModule
from torch_iista.lightning.data.stepped import Stream
from torch_iista.lightning.data.unlabelled import SignalData
from torch_iista.lightning.keeper import TrainingFailed
from torch_iista.lightning.schedule import rate_factor
from torch_iista.saving import describe, rebuild
from torch_iista.support.stopping import ConvergenceWarning

#: The signals from which the coder's units are set at the start, and its thresholds at the end.
_FIRST_SAMPLE, _LAST_SAMPLE = 4000, 8000
#: The share of the steps over which the learning rates rise.
_WARMUP = 0.03
_KEY = "torch_iista_dictionary"
#: How a checkpoint that does not name these arguments was trained.
_UNNAMED = {"nonnegative_atoms": False, "aim": "fit"}


class DictionaryModule(SteppedModule):
    """Trains a `SparseAutoencoder` on squared error, with no penalty.

    After training, `coder` is calibrated and in evaluation mode, and `history` holds the step, the
    mean non-zeros, the unexplained share of the variance and the share of dead atoms at each
    validation. An atom is dead if no validation signal uses it, and no recent training signal.

    Args:
        atoms: The number of atoms in the dictionary.
        nonzeros: The mean number of atoms in a code.
        depth: The number of layers in the encoder.
        nonnegative: Whether to keep the codes non-negative.
        per_signal: Whether nonzeros is a limit for each code, not a mean.
        bias: Whether to learn an offset that is added to every signal. By default there is one,
            unless the atoms are non-negative: it would take a part of each of them.
        learning_rate: The peak of Adam's rate for the atoms and the offset. By default it is
            0.17/√features, which turns an atom at the same speed whatever its length, or 0.55 in
            place of 0.17 for features. Beyond 500 steps, that is multiplied by √(500/steps).
        gain_learning_rate: The same for the layers' gains. By default 4/steps, but at most 0.02.
        nonnegative_atoms: Whether to keep the atoms non-negative, as spectra are.
        aim: "fit" for the least error, or "features" for atoms that each stand for one cause.
    """

    coder: SparseAutoencoder
    #: The objective's count of each atom's uses, which is saved and moved with the module.
    energy: Tensor
    nonnegative_atoms = False

    def __init__(
        self,
        atoms: int = 256,
        nonzeros: float = 8,
        depth: int = 4,
        nonnegative: bool = True,
        per_signal: bool = False,
        bias: bool | None = None,
        learning_rate: float | None = None,
        gain_learning_rate: float | None = None,
        nonnegative_atoms: bool = False,
        aim: str = "fit",
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.hparams["bias"] = not nonnegative_atoms if bias is None else bias
        for name, value in self.hparams.items():  # a checkpoint can hold no NumPy numbers
            self.hparams[name] = value.item() if isinstance(value, np.generic) else value
        check_sizes(nonzeros, atoms, depth=depth)
        check_depth(depth, "depth")
        check_aim(aim)
        for name in ("learning_rate", "gain_learning_rate"):
            if self.hparams[name] is not None and not 0 < self.hparams[name] < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {self.hparams[name]}")
        self.nonnegative_atoms = bool(nonnegative_atoms)
        self.register_buffer("energy", torch.zeros(2, atoms))
        self.history: dict[str, list[float]] = {}

    @cached_property
    def objective(self) -> Fit:
        """The algorithm that trains `coder`."""
        return objective_for(self.coder, self.nonnegative_atoms)

    def build(self, data: SignalData) -> None:
        """Makes the coder for these data, unless there is one. Raises if they cannot be learned."""
        self.data = data
        if not hasattr(self, "coder"):
            options = {name: value for name, value in self.hparams.items() if "rate" not in name}
            options.pop("nonnegative_atoms", None)
            sample = data.sample(max(_FIRST_SAMPLE, self.hparams["atoms"]))
            random = data.random(Stream.DICTIONARY)
            self.coder = first_coder(sample, random, options, self.nonnegative_atoms)
            if len(y := self._prepared(sample)) < len(sample):
                warnings.warn(
                    f"over {1 - len(y) / len(sample):.1%} of the signals are ten times as large as "
                    "the rest, so they are left out as outliers. To learn from them, mask the rest",
                    stacklevel=3,
                )
        self.coder.standardise(data.validation.to(self.coder.centre.device))

    def forward(self, y: Tensor) -> Tensor:
        """The reconstruction of y."""
        return self.coder(y)

    def setup(self, stage: str) -> None:
        self.build(self.trainer.datamodule)  # type: ignore[attr-defined]

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        self.total_steps = steps = self.planned_steps()
        gains = list(self.coder.net.layers.parameters())
        others = [each for each in self.coder.parameters() if all(each is not g for g in gains)]
        rate, gain_rate = self.objective.rates(steps)
        groups = [
            {"params": others, "lr": self.hparams["learning_rate"] or rate},
            {"params": gains, "lr": self.hparams["gain_learning_rate"] or gain_rate},
        ]
        factor = partial(rate_factor, steps, _WARMUP, 0.0)
        return self.scheduled_adam(groups, (0.6, 0.99), [factor] * len(groups))

    def on_train_start(self) -> None:
        self.objective.energy = self.energy
        if not self.global_step:
            self.history, self.objective.memory = {}, {}
            self._validate()

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        y = self.objective.prepared(batch)
        pool = partial(self.trainer.strategy.reduce, reduce_op="sum")
        trial = self.objective.trial(y, self.global_step, self.total_steps, pool)
        if self.trainer.world_size == 1:
            return trial.loss
        # DDP wants a gradient for every parameter, and not every loss reaches the gains.
        return trial.loss + 0 * sum(gain.sum() for gain in self.coder.net.layers.parameters())

    def on_train_batch_end(self, outputs: Any, batch: Tensor, batch_idx: int) -> None:
        batches, ranks = self.trainer.fit_loop.total_batch_idx + 1, self.trainer.world_size
        progress = self.global_step / self.total_steps
        if self.objective.after_step(batches, progress, ranks * len(batch)) and ranks > 1:
            torch.distributed.broadcast(self.objective.weight.detach(), 0)

    def validation_step(self, batch: Tensor, batch_idx: int) -> None:
        scores = {f"val/{name}": score for name, score in self._validate().items()}
        self.log_dict(scores, batch_size=len(batch), sync_dist=True)

    def on_fit_end(self) -> None:
        # Not `on_train_end`, which Lightning skips when it resumes a run that had finished.
        with self.eval().on_training_device():
            self._finish()

    @torch.no_grad()
    def _finish(self) -> None:
        y = self._prepared(self.data.sample(_LAST_SAMPLE).to(self.device))
        calibrate(self.coder.net, y, group=self.replicas, at_most=not self.objective.fills_budget)
        self._validate()
        first, last = self.history["unexplained"][0], self.history["unexplained"][-1]
        if trouble := _poor_fit(first, last, has_offset=self.coder.bias is not None):
            warnings.warn(trouble, ConvergenceWarning, stacklevel=2)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        coder, memory = json.dumps(describe(self.coder)), self.objective.memory
        checkpoint[_KEY] = {"coder": coder, "history": self.history, "memory": memory}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for name, earlier in (_UNNAMED | checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY]).items():
            if self.hparams.get(name, earlier) != earlier:
                raise ValueError(
                    f"the checkpoint was trained with {name}={earlier}, not {self.hparams[name]}, "
                    "so the run cannot resume: give a new run a checkpoint file of its own"
                )
        self.history = checkpoint[_KEY]["history"]
        if not hasattr(self, "coder"):
            state = checkpoint["state_dict"].items()
            tensors = {key[6:]: each.clone() for key, each in state if key.startswith("coder.")}
            self.coder = rebuild(json.loads(checkpoint[_KEY]["coder"]), tensors)
        self.objective.memory = checkpoint[_KEY].get("memory", {})

    def _prepared(self, batch: Tensor) -> Tensor:
        return tamed(self.coder.standardise(batch))

    @torch.no_grad()
    def _validate(self) -> dict[str, float]:
        if not all(parameter.isfinite().all() for parameter in self.coder.parameters()):
            raise TrainingFailed(
                f"Training stopped at step {self.global_step}: the weights are not finite. "
                "Try a lower learning rate."
            )
        y = self._prepared(self.data.validation.to(self.device))
        was_training = self.coder.training
        x, prediction = self.coder.eval().explain(y)  # so that no threshold moves
        self.coder.train(was_training)
        uses = x.count_nonzero(dim=0)
        scores = {
            "nonzeros": float(uses.sum() / len(y)),
            "unexplained": float((y - prediction).square().sum() / (y - y.mean(0)).square().sum()),
            "dead": float((uses + self.energy.sum(0) == 0).float().mean()),
        }
        is_repeat = self.history.get("steps", [])[-1:] == [self.global_step]
        for name, value in ({"steps": self.global_step} | scores).items():
            earlier = self.history.get(name, [])
            self.history[name] = [*(earlier[:-1] if is_repeat else earlier), value]
        return scores


def _poor_fit(first: float, last: float, has_offset: bool) -> str | None:
    """What went wrong, if anything, by the unexplained shares before and after training."""
    # A residual is no larger than its signal, so only the signals' mean can take the share above 1.
    if last > 1 and not has_offset:
        return (
            f"the codes fit worse than the signals' mean does, with {last:.3g} times its squared "
            "error: no offset is learned and the signals lie far from 0, so subtract their mean"
        )
    if last > 2 * first + 0.01:
        return (
            f"training raised the unexplained share of the variance from {first:.3g} to "
            f"{last:.3g}: try per_signal=True, or a lower learning rate"
        )
    return None
