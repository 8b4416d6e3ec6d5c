"""The LightningModule: several networks, trained side by side on the same batches."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn

from torch_iista.autoencoder.calibration import budget_layers, calibrate
from torch_iista.evaluation.methods import takes
from torch_iista.evaluation.scoring import NMSE, Measure, Scoring, one_number
from torch_iista.files.limits import check_depth
from torch_iista.layers import Controller, Layer, Relative
from torch_iista.layers.gains import Names
from torch_iista.lightning import rebuilding
from torch_iista.lightning.base_module import SteppedModule
from torch_iista.lightning.data.base import Batch, Experiment, Stream
from torch_iista.lightning.keeper import Keeper, TrainingFailed
from torch_iista.lightning.losses import LOSSES, LossName, label_of_measure, measure_of, scoring_of
from torch_iista.lightning.recipes import RECIPES
from torch_iista.lightning.schedule import grown, kinds_of_weights, rate_factor
from torch_iista.lightning.validation import DIVERGENCE, Validation
from torch_iista.network import UnrolledNet
from torch_iista.support.tensors import full_precision
from torch_iista.support.user_code import UserCodeError, blaming, seeded

T = TypeVar("T")
LEARNING_RATE, WEIGHT_LEARNING_RATE = 0.04, 0.003
#: The training batches from which a budget network's thresholds are set at the end.
_CALIBRATION_BATCHES = 64


class UnrolledModule(SteppedModule):
    """Unrolled networks, and any modules of your own, that share their data and nothing else.

    Where an option takes a mapping, its keys are network names, and the others keep the default.
    After training, `nets` holds each network at its best validated weights, in evaluation mode.
    A budget network is also calibrated. Another fit goes on from there.

    Args:
        networks: Which to train: self_tuning, self_tuning_tied, self_tuning_no_ki, controlled,
            integral, integral_tied, integral_no_ki, iista, adaptive, budget, vamp, alista, lista,
            lista_cp, lista_cpss.
        depth: The number of layers.
        tied: The gains that all layers share: true, false or names. By default, only gamma,
            but all of them in the networks whose names end in _tied.
        layer_args: Arguments of each network's layer, such as {iista: {learn: [alpha]}}.
        learning_rate: The peak of Adam's rate for gains, which rises and then falls along a cosine.
        dictionary_learning_rate: The same for a dictionary that is learned.
        warmup: The share of the steps over which the rate rises.
        progressive: The share of the steps over which a network grows from one layer to all.
        loss: log_nmse is the batch's NMSE in dB, mean_log_nmse the mean of each signal's, and
            mean_norm the mean length of the errors. Or a function of the estimate and the target.
        clip: The largest norm of each network's gradient.
        nets: Modules of your own, by name, to train beside the others. Each maps y to an estimate.
        nonzeros: The most non-zeros in a code of each of the named networks, or their mean in the
            budget network. Without a limit, one that learns its dictionary drifts to dense codes.
        keep_going: Whether the other networks go on training when one diverges or collapses.
        tune_gamma: Whether the damping gamma starts at the value that is best for the untrained
            layer on validation signals. A short run cannot learn its way there from far off.
            By default it does for `Simulated` data, and not for the other experiments.
        all_layers: The share of the loss, from 0 to 1, that is the mean over all layers and not
            the last layer's alone. With it, a network can be cut at any depth. Validation scores
            are then mixed in the same way.
        metrics: Further scores to log and report, by name. Each is a function of the estimate and
            the target, and returns one number or one for each signal.
        monitor: The score that chooses the best weights, tunes every rival and decides the verdict:
            a metric's name, loss or nmse_db. Lower must be better. By default it is nmse_db, or the
            loss if that is your own.
        weight_learning_rate: The rate for weights that are neither gains nor atoms, such as a
            controller's. By default it is 0.003, or learning_rate for those that a subclass of
            `UnrolledNet` adds.
        ablate_gains: Whether a report says what each gain earned, by testing the trained network
            again with that gain at its analytic value.
    """

    #: The loss, if it is the user's own or is monitored, and the metrics.
    scoring = Scoring()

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
        loss: LossName | Measure = "log_nmse",
        clip: float = 1.0,
        nets: Mapping[str, nn.Module] | None = None,
        nonzeros: int | float | dict[str, int | float] | None = None,
        keep_going: bool = False,
        tune_gamma: bool | None = None,
        all_layers: bool | float | dict[str, bool | float] = 0.0,
        metrics: Mapping[str, Measure] | None = None,
        monitor: str | None = None,
        weight_learning_rate: float | dict[str, float] | None = None,
        ablate_gains: bool = False,
    ) -> None:
        super().__init__()
        self.scoring = scoring_of(loss, metrics or {}, monitor)
        self.save_hyperparameters(ignore=["nets", "loss", "metrics"])
        self.hparams.update(_plain(dict(self.hparams)), loss=label_of_measure(loss))
        if metrics:
            self.hparams["metrics"] = {name: label_of_measure(metrics[name]) for name in metrics}
        self._hparams_initial = copy.deepcopy(self.hparams)  # which loggers record
        if set(networks) - set(RECIPES) or len(set(networks)) < len(networks):
            raise ValueError(f"networks must be distinct names from {[*RECIPES]}, not {networks}")
        check_depth(depth, "depth")
        optional = ["weight_learning_rate"] * (weight_learning_rate is not None)
        for name in ("learning_rate", "dictionary_learning_rate", "clip", *optional):
            if not all(0 < value < math.inf for value in _values(self.hparams[name])):
                raise ValueError(f"{name} must be positive and finite, not {self.hparams[name]}")
        for name in ("warmup", "progressive"):
            if not all(0 <= value < 1 for value in _values(self.hparams[name])):
                raise ValueError(f"{name} must lie in [0, 1), not {self.hparams[name]}")
        if not all(
            isinstance(each, Real) and 0 <= float(each) <= 1 for each in _values(all_layers)
        ):
            raise ValueError(f"all_layers must lie in [0, 1], not {all_layers}")
        #: Networks of your own can be added here before training.
        self.nets = nn.ModuleDict(nets)
        self.keeper = Keeper()

    def build(self, data: Experiment) -> None:
        """Makes the named networks for the data's matrix, unless they exist."""
        has_nmse = data.validation.target.any() and data.test.target.any()
        if self.scoring.monitor == NMSE and not has_nmse:
            raise ValueError("the validation or test signals are all zero, so they have no NMSE")
        is_new, self.data = data is not getattr(self, "data", None), data
        if is_new or not hasattr(self, "experiment"):
            #: The data, with their baselines tuned for this module's monitor.
            self.experiment = data.scored_by(self.scoring)
        for name in self.hparams["networks"]:
            if name not in self.nets or is_new:
                with seeded(data.seed):  # a controller starts from random weights
                    net = self._network(name, self.experiment)
                if name in self.nets:
                    _warn_of_another_matrix(name, self.nets[name], net)
                else:
                    self.nets[name] = net
        for name, net in self.named_nets().items():
            if any(map(nn.parameter.is_lazy, net.parameters())):  # DDP and copies need their sizes
                with self._validation.signals_for(name, net) as y, seeded(data.seed):
                    net(y[:2])
            for option, argument in (("all_layers", "all_layers"), ("progressive", "depth")):
                if self._is_named(name, option) and not takes(net, argument):
                    raise ValueError(f"{option} names {name}, whose forward takes no {argument}")
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError("there is nothing to train: no network has a gain that is learned")
        for option, value in self.hparams.items():
            by_network = isinstance(value, dict) and option != "metrics"
            if by_network and (unknown := set(value) - {*RECIPES, *self.nets}):
                raise ValueError(f"{option} names {sorted(unknown)}, but networks are {[*RECIPES]}")
        limits, named = self.hparams.get("nonzeros"), set(self.hparams["networks"])
        if not isinstance(limits, dict):  # one number is meant for the named networks, if any
            limits = dict.fromkeys(named or self.nets, limits) if limits else {}
        if own := sorted(set(limits).intersection(self.nets) - named):
            raise ValueError(
                f"nonzeros cannot limit your own networks {own}: give their layers prox=AtMost(...)"
            )

    def named_nets(self) -> dict[str, Any]:
        return dict(self.nets.items())

    def configure_callbacks(self) -> list[Callback]:
        return [*super().configure_callbacks(), _KeepBestOnError()]

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, Experiment):
            raise TypeError("UnrolledModule needs an Experiment, such as Synthetic, as datamodule")
        self.build(data)
        self._baseline_score = self._validation.of_baseline(self.hparams["depth"])
        if stage == "fit":
            self.keeper.restart()  # a checkpoint is loaded after this, and brings its own history

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        rebuilding.describe_networks(checkpoint, self.named_nets())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Makes the networks that are missing, as all are in `load_from_checkpoint`."""
        for name in rebuilding.stored_networks(checkpoint):
            if name in self.nets:
                continue
            if rebuilding.has_descriptions(checkpoint) or name not in self.hparams["networks"]:
                net = rebuilding.from_description(checkpoint, name)
            else:
                guessed = "nonnegative" not in self._of(name, "layer_args", {})
                net = rebuilding.from_layer(checkpoint, name, *self._design(name), guessed=guessed)
            self.nets[name] = net
        # The optimiser's state is stored by position, so the order must be the checkpoint's.
        for name in rebuilding.stored_networks(checkpoint):
            self.nets[name] = self.nets.pop(name).eval()

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        self.total_steps = self.planned_steps()
        self._weights = {name: list(net.parameters()) for name, net in self.nets.items()}
        groups, factors = [], list[Callable[[int], float]]()
        for name, net in self.named_nets().items():
            given = self._of(name, "weight_learning_rate", None)
            gains, atoms, others = kinds_of_weights(net, whole_networks=given is None)
            rate = self._of(name, "learning_rate", LEARNING_RATE)
            groups += [
                {"params": gains, "lr": rate},
                {"params": atoms, "lr": self.hparams["dictionary_learning_rate"]},
            ]
            if others:  # a checkpoint's optimiser must find as many groups as it had
                is_meant = not gains and self._is_named(name, "learning_rate")
                usual = rate if is_meant else WEIGHT_LEARNING_RATE
                groups.append({"params": others, "lr": given or usual})
            schedule = (self.total_steps, self.hparams["warmup"], self._growing_share(name))
            factors += (len(groups) - len(factors)) * [partial(rate_factor, *schedule)]
        # Adam treats each number alone, so one optimiser keeps the networks independent.
        return self.scheduled_adam(groups, (0.9, 0.95), factors)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        nets = {n: net for n, net in self.named_nets().items() if n not in self.keeper.failures}
        losses = {name: self._loss(name, net, batch) for name, net in nets.items()}
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if self.trainer.loggers and every and (self.global_step + 1) % every == 0:
            self.log_dict({f"train/{name}_loss": loss for name, loss in losses.items()})
        total = sum(losses.values(), torch.zeros((), device=self.device, requires_grad=True))
        if self.trainer.world_size > 1:  # DDP waits for a gradient from layers not yet grown
            total = total + _touching(self, 0.0)
        return total

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for name, weights in self._weights.items():
            if nn.utils.clip_grad_norm_(weights, self.hparams["clip"]).isfinite():
                continue
            # A scaler expects to overflow now and then. It skips that step and lowers its scale.
            if self.scaler is None or self.scaler.get_scale() <= 1:
                reason = f"the {name} network diverged: its codes, loss or gradient are not finite"
                self._fail(name, reason)

    def on_train_start(self) -> None:
        self._record()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        scores = self._record() if self.trainer.state.fn == "fit" else self._scores()
        scores = self._baseline_score | scores
        # Every rank scores the whole validation set, so all take the same decisions.
        named = {f"val/{name}_{self.scoring.monitor}": score for name, score in scores.items()}
        for name, net in self.nets.items():
            others = self._validation.others(name, net)
            named |= {f"val/{name}_{metric}": score for metric, score in others.items()}
        self.log_dict(named, batch_size=len(batch.y), sync_dist=True)

    def on_fit_end(self) -> None:
        self._record()
        self._keep_best()
        # The best weights are often those whose thresholds let too many coefficients pass.
        unrolled = (net for net in self.nets.values() if isinstance(net, UnrolledNet))
        for net in filter(budget_layers, unrolled):
            y = torch.cat([self.data.batch(step).y for step in range(_CALIBRATION_BATCHES)])
            with self.on_training_device():
                calibrate(net, y.to(self.device), group=self.replicas)

    def _network(self, name: str, data: Experiment) -> UnrolledNet:
        """A named network, with the arguments that `layer_args` leaves open set for these data."""
        recipe, given = RECIPES[name], self._of(name, "layer_args", dict[str, Any]())
        usual = recipe.for_density(data.density) | {"nonnegative": bool(data.nonnegative)}
        design = partial(self._design, name, data.groups, **usual)
        tunes = self._of(name, "tune_gamma", data.tunes_gamma) and "gamma" not in given
        if tunes and (gamma := data.damping(*design()[:2])):
            design = partial(design, gamma=gamma)
        if recipe.may_damp and "may_damp" not in given:
            # Damping would cost a rival dearly on clean data, so it must be needed on these.
            exact = data.network(*design(may_damp=False)).to(self.device)
            if self._validation.beats_zero(exact):
                return exact
        return data.network(*design())

    def _design(self, name: str, groups: Any = None, **usual: Any) -> tuple[Layer, int, Names]:
        """The layer, depth and tied gains of a named network. `layer_args` overrides `usual`."""
        recipe, arguments = RECIPES[name], usual | self._of(name, "layer_args", {})
        layer = recipe.layer(arguments, self._of(name, "nonzeros", None), groups)
        return layer, self.hparams["depth"], self._of(name, "tied", recipe.tied)

    def _growing_share(self, name: str) -> float:
        """Growth overwrites each layer with the one before, so a trained network does not grow."""
        share, net = self._of(name, "progressive", 0.0), self.nets[name]
        if not share or name in self.keeper.trained:
            return 0.0
        return share if isinstance(net, UnrolledNet) and takes(net, "depth") else 0.0

    def _loss(self, name: str, net: Any, batch: Batch) -> Tensor:
        growth = self._growing_share(name) * self.total_steps
        place = self.trainer.fit_loop.total_batch_idx, self.global_rank
        seed = int(self.data.random(Stream.NETWORKS, *place).integers(2**32))
        with seeded(seed, self.device):  # so that a network with dropout resumes exactly too
            try:
                x = grown(net, batch.y, self.global_step, growth, **self._outputs(name))
            except DIVERGENCE:
                return _touching(net, math.nan)  # through the gradient, every rank hears of it
            with full_precision(self.device):
                return self._mixed(name, partial(self._loss_of, net, batch.target), x)

    def _loss_of(self, net: Any, target: Tensor, x: Tensor) -> Tensor:
        label, estimate = self.hparams["loss"], self.data.estimate(net, x)
        if label in LOSSES:
            return measure_of(label, "loss")(estimate, target)
        with blaming(f"At step {self.global_step}, the loss {label.strip('<>')}"):
            loss = one_number(self.scoring.metrics["loss"](estimate, target))
            if estimate.requires_grad and not loss.requires_grad:
                raise ValueError("it has no gradient: compute it in PyTorch, without detaching")
        # A NaN that leaves the gradient finite would otherwise go unnoticed.
        return loss * torch.ones_like(loss).where(loss.isfinite(), math.nan)

    def _outputs(self, name: str) -> dict[str, bool]:
        """What to ask of the network, whose `forward` may take nothing but y."""
        is_wanted = self._of(name, "all_layers", 0.0) and takes(self.nets[name], "all_layers")
        return {"all_layers": True} if is_wanted else {}

    def _mixed(self, name: str, measure: Callable[[Tensor], Any], x: Tensor) -> Any:
        """The measure of the last layer's codes, mixed with its mean over all layers."""
        if not self._outputs(name):
            return measure(x)
        share, each = float(self._of(name, "all_layers", 0.0)), list(map(measure, x.unbind()))
        return share * sum(each) / len(each) + (1 - share) * each[-1]

    def _record(self) -> dict[str, float]:
        """The validation errors at this step of a fit, which the keeper notes once."""
        if self.global_step not in self.keeper.steps:
            self.keeper.record(self.global_step, self._scores(), self.nets)
            for name, reason in self.keeper.collapses(self.scoring.monitor).items():
                self._fail(name, reason)
        return {name: history[-1] for name, history in self.keeper.scores.items()}

    def _scores(self) -> dict[str, float]:
        scores, validation = dict.fromkeys(self.nets, math.inf), self._validation
        for name, net in self.nets.items():
            with validation.signals_for(name, net) as y:
                x = net(y, **self._outputs(name))
                scores[name] = self._mixed(name, partial(validation.monitored, net), x)
        return scores

    @property
    def _validation(self) -> Validation:
        return Validation(self.data, self.scoring, self.hparams["loss"], self.device)

    def _keep_best(self) -> None:
        self.keeper.restore(self.nets)
        self.eval()

    def _fail(self, name: str, reason: str) -> None:
        advice = "Try a lower learning rate" if self.global_step else "Check its layer_args"
        message = f"Training stopped at step {self.global_step}: {reason}. {advice}."
        if not self.hparams.get("keep_going"):
            self._keep_best()
            raise TrainingFailed(message)
        self.keeper.failures = {name: message, **self.keeper.failures}
        self.nets[name].zero_grad()

    def _of(self, network: str, option: str, default: T) -> T:
        value = self.hparams.get(option)  # an older pickle lacks the newer options
        value = value.get(network) if isinstance(value, dict) else value
        return default if value is None else value

    def _is_named(self, network: str, option: str) -> bool:
        return isinstance(self.hparams.get(option), dict) and bool(self._of(network, option, 0))


class _KeepBestOnError(Callback):
    """If a simulator, a loss or a metric fails, the networks go back to their best weights."""

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        if isinstance(exception, UserCodeError) and trainer.state.fn == "fit":
            with suppress(UserCodeError, TrainingFailed):
                module._record()  # the last steps may have been the best
            module._keep_best()


def _plain(value: Any, is_for_layers: bool = False) -> Any:
    """An option in the types that a checkpoint can be loaded with, without running code."""
    if isinstance(value, Relative):
        return {"relative": _plain(value.factor)}
    if is_for_layers and isinstance(value, nn.Module):  # a subclass's own options may be modules
        if type(value) is Controller and not value.correct.weight.any():  # it has learned nothing
            return value.arguments()
        raise ValueError(
            f"a checkpoint's options cannot hold the code or weights of a {type(value).__name__}: "
            "build an UnrolledNet with it, and pass that in nets"
        )
    if isinstance(value, Mapping):
        return {
            key: _plain(each, is_for_layers or key == "layer_args") for key, each in value.items()
        }
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.ndarray):
        return torch.tensor(value)
    return value.item() if isinstance(value, np.generic) else value


def _warn_of_another_matrix(name: str, net: nn.Module, wanted: nn.Module) -> None:
    held = net.state_dict()
    for key, fixed in wanted.get_submodule("dictionary").named_buffers("dictionary"):
        if key in held and not torch.equal(held[key].to(fixed), fixed):
            warnings.warn(
                f"the {name} network keeps the matrix that it was built with, but these data are "
                "measured with another. To use theirs, make a new UnrolledModule.",
                stacklevel=3,
            )


def _values(option: float | dict[str, float]) -> list[float]:
    return list(option.values()) if isinstance(option, dict) else [option]


def _touching(module: nn.Module, factor: float) -> Tensor:
    """A term whose gradient is `factor` for every parameter."""
    return factor * sum(
        (parameter.sum().real for parameter in module.parameters()), torch.zeros(())
    )
