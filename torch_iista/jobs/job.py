"""A whole run: train, save the models, test them and report."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from rich.console import Console
from rich.measure import Measurement
from rich.table import Table

from torch_iista.autoencoder import SparseAutoencoder
from torch_iista.deepinv import SparseReconstructor
from torch_iista.files.atomic import atomic_path
from torch_iista.files.options import printable
from torch_iista.jobs.folder import RunFolder
from torch_iista.jobs.progress import StepBar
from torch_iista.jobs.tasks import Task
from torch_iista.lightning.checkpoints import AtomicCheckpoints, SaveEachEpoch
from torch_iista.lightning.keeper import TrainingFailed
from torch_iista.lightning.trainer import listed, own_trainer
from torch_iista.network import UnrolledNet
from torch_iista.network.blocks import SparseBlock
from torch_iista.saving import describe, save
from torch_iista.support.user_code import UserCodeError


def make_trainer(options: dict[str, Any], task: Task, folder: RunFolder) -> Trainer:
    """A Trainer that logs, shows progress and keeps its checkpoint in the folder."""
    options = dict(options)
    callbacks = [*listed(options.get("callbacks"))]
    if options.get("enable_checkpointing") is not False:
        callbacks.append(SaveEachEpoch(folder.checkpoint))
    has_bar = any(isinstance(each, ProgressBar) for each in callbacks)
    if options.get("enable_progress_bar") is not False and not has_bar:
        callbacks.append(StepBar(task.progress))
    if options.get("logger") in (None, True):
        options["logger"] = CSVLogger(folder.path, name="logs")
    options["default_root_dir"] = options.get("default_root_dir") or folder.path
    options["callbacks"] = callbacks
    trainer = own_trainer(options)
    trainer.strategy.checkpoint_io = AtomicCheckpoints()
    return trainer


@contextmanager
def naming_misconfiguration() -> Iterator[None]:
    """Lightning's complaint about an option is the user's error, and needs no traceback."""
    try:
        yield
    except MisconfigurationException as error:
        raise ValueError(error) from error


def run(trainer: Trainer, task: Task, folder: RunFolder, resume: bool) -> None:
    """Trains, tests and prints the report. Only rank 0 writes the results."""
    train(trainer, task, folder, resume)
    if not trainer.is_global_zero:
        return
    with Console(stderr=True).status("Testing, beside the baselines"), torch.no_grad():
        report = task.report()
        folder.write(report)
    for heading, names in report.parts().items():
        print_whole(report.table(names, heading))
    print_findings([*report.verdicts, *report.remarks], folder.report)


def print_findings(paragraphs: list[str], report: Path) -> None:
    console = Console(markup=False, highlight=False)
    for paragraph in paragraphs:
        console.print(printable(paragraph))
    console.print(f"Report: {printable(str(report))}", soft_wrap=True)


def print_whole(table: Table) -> None:
    """A table that is too wide for the terminal runs over its edge, or rich would cut numbers."""
    console = Console(markup=False, highlight=False)
    needed = Measurement.get(console, console.options.update_width(10_000), table).maximum
    console.width = max(console.width, needed)
    console.print(table, "")


def train(trainer: Trainer, task: Task, folder: RunFolder, resume: bool) -> None:
    """Trains from the start or from the folder's checkpoint, and saves the models."""
    checkpoint = folder.checkpoint if resume and folder.checkpoint.exists() else None
    try:
        trainer.fit(task.model, datamodule=task.data, ckpt_path=checkpoint)
    except (TrainingFailed, UserCodeError) as error:
        if not trainer.is_global_zero:
            return  # every rank fails alike, and an error here would get rank 0 killed as it saves
        if not (kept := task.kept()):
            raise
        _save(task, folder)
        message = f"{str(error).removesuffix('.')}. Kept in {folder.path}: {kept}."
        raise type(error)(" ".join([message, *getattr(error, "__notes__", [])])) from error
    if trainer.is_global_zero:
        task.model.cpu().eval()
        _save(task, folder)


def _save(task: Task, folder: RunFolder) -> None:
    for name, model in task.models().items():
        if _is_described(model):
            save(model, folder.model(name))
        else:  # a model file holds no code, so the user loads this into a network of their making
            with atomic_path(folder.model(name).with_suffix(".pt")) as temporary:
                torch.save(model.state_dict(), temporary)


def _is_described(model: Any) -> bool:
    kinds = UnrolledNet, SparseAutoencoder, SparseReconstructor
    is_ours = type(model) in kinds or isinstance(model, SparseBlock)
    with suppress(TypeError, ValueError):  # as for a user's subclass of a block
        return is_ours and bool(describe(model))
    return False
