"""A whole run: train, save the networks, compare them with the baselines and report."""

from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import CSVLogger
from rich.console import Console

from torch_iista.evaluation.methods import Method
from torch_iista.evaluation.plots import gains_by_layer, training_curves
from torch_iista.evaluation.report import Report
from torch_iista.files.models import save
from torch_iista.files.options import printable
from torch_iista.lightning.checkpoints import AtomicCheckpoints, SaveEachEpoch
from torch_iista.lightning.data import Experiment
from torch_iista.lightning.folder import RunFolder
from torch_iista.lightning.keeper import TrainingFailed
from torch_iista.lightning.module import UnrolledModule
from torch_iista.lightning.progress import StepBar


def make_trainer(options: dict[str, Any], folder: RunFolder) -> Trainer:
    """A Trainer that logs, shows progress and keeps its checkpoint in the folder."""
    options = dict(options)
    callbacks = options.get("callbacks") or []
    callbacks = list(callbacks) if isinstance(callbacks, list) else [callbacks]
    if options.get("enable_checkpointing") is not False:
        callbacks.append(SaveEachEpoch(folder.checkpoint))
    has_bar = any(isinstance(each, ProgressBar) for each in callbacks)
    if options.get("enable_progress_bar") is not False and not has_bar:
        callbacks.append(StepBar())
    if options.get("logger") in (None, True):
        options["logger"] = CSVLogger(folder.path, name="logs")
    options["default_root_dir"] = options.get("default_root_dir") or folder.path
    options["callbacks"] = callbacks
    trainer = Trainer(**options)
    trainer.strategy.checkpoint_io = AtomicCheckpoints()
    return trainer


def run(
    trainer: Trainer, model: UnrolledModule, data: Experiment, folder: RunFolder, resume: bool
) -> None:
    """Trains from the start or from the folder's checkpoint. Only rank 0 writes the results."""
    checkpoint = folder.checkpoint if resume and folder.checkpoint.exists() else None
    try:
        trainer.fit(model, datamodule=data, ckpt_path=checkpoint)
    except TrainingFailed as error:
        if not trainer.is_global_zero:
            return  # every rank fails alike, and an error here would get rank 0 killed as it saves
        if len(model.keeper.best) < len(model.nets):
            raise
        _save(model, folder)
        steps = ", ".join(f"{name} at step {model.keeper.best_step(name)}" for name in model.nets)
        raise TrainingFailed(f"{error} Kept in {folder.path}: {steps}.") from error
    if not trainer.is_global_zero:
        return
    _save(model, folder)
    console = Console(markup=False, highlight=False)
    with Console(stderr=True).status("Tuning the baselines and testing"):
        report = _report(model, data)
        report.write_json(folder.metrics)
        report.write_html(folder.report)
    console.print(report.table())
    console.print(f"Report: {printable(str(folder.report))}", soft_wrap=True)


def _save(model: UnrolledModule, folder: RunFolder) -> None:
    for name, net in model.named_nets().items():
        save(net, folder.model(name))


@torch.no_grad()
def _report(model: UnrolledModule, data: Experiment) -> Report:
    nets, keeper = model.cpu().named_nets(), model.keeper
    kept = {name: keeper.best_step(name) for name in nets}
    learned = []
    for name, net in nets.items():
        count = sum(parameter.numel() for parameter in net.parameters())
        setting = f"{count:,} learned numbers, from step {kept[name]:,}"
        learned.append((Method.of_network(name, setting, net), net))
    report = data.compare(learned)
    report.facts = data.facts() | {
        "training": f"{keeper.steps[-1]:,} steps of {data.batch_size} signals a process, "
        f"loss {model.hparams['loss']}, seed {data.seed}",
    }
    report.notes.append("Each network has the weights that did best on the validation signals.")
    for name, net in nets.items():
        report.figures[f"Learned and analytic gains: {name}"] = gains_by_layer(name, net)
    report.figures["Training"] = training_curves(keeper.steps, keeper.scores)
    report.training = {"steps": keeper.steps, "validation_db": keeper.scores, "kept_step": kept}
    return report
