"""Lightning's Trainer without its advertisements, and without its surprises for a library."""

import logging
import os
import re
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector

#: The networks are small enough that the CPU's fused kernels are the place to start.
DEFAULTS: dict[str, Any] = {
    "accelerator": "cpu",
    "devices": 1,
    "max_steps": 1500,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
_CHATTER = re.compile(
    r"[GTH]PU available|💡 Tip|`Trainer.fit` stopped|Loading `train_dataloader`"
    r"|Restor(ing|ed all) states|\s*Detected KeyboardInterrupt"
)
_LOGGERS = ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.rank_zero")
_WARNINGS = (
    r".*isinstance\(treespec, LeafSpec\)",  # Lightning's own use of a deprecated class
    r"The number of training batches .* is smaller than the logging",  # we log across epochs
)


@contextmanager
def quiet() -> Iterator[None]:
    """Drops the messages that Lightning prints on every run, and no others."""

    def is_news(record: logging.LogRecord) -> bool:
        return not _CHATTER.match(record.getMessage())

    loggers = [logging.getLogger(name) for name in _LOGGERS]
    for logger in loggers:
        logger.addFilter(is_news)
    try:
        with warnings.catch_warnings():
            for message in _WARNINGS:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_news)


def listed(given: Any) -> list[Any]:
    """A `Trainer` takes one callback or plugin, a list of them, or None."""
    return given if isinstance(given, list) else [given] if given else []


def own_trainer(options: dict[str, Any]) -> Trainer:
    """A `Trainer` that takes from a SLURM job around it only what the options ask for."""
    plugins = listed(options.get("plugins"))
    is_alone = options.get("devices") == 1 and options.get("num_nodes", 1) == 1
    has_cluster = any(isinstance(each, ClusterEnvironment) for each in plugins)
    if is_alone and not has_cluster and os.environ.get("SLURM_NTASKS", "1") != "1":
        options = options | {"plugins": [*plugins, LightningEnvironment()]}
    trainer = Trainer(**options)
    if not (has_cluster or options.get("default_root_dir")):
        trainer._checkpoint_connector = _NoStrayCheckpoints(trainer)
    return trainer


class _NoStrayCheckpoints(_CheckpointConnector):
    """Under SLURM, Lightning would resume any run's `hpc_ckpt_*` in the working folder."""

    _hpc_resume_path = None


@contextmanager
def interruptible() -> Iterator[None]:
    """Lightning answers Ctrl-C by exiting, and by ignoring any further Ctrl-C."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as leaving:
        if not isinstance(leaving.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler or signal.SIG_DFL)
        raise leaving.__context__ from None


def fit_quietly(
    model: LightningModule,
    data: LightningDataModule,
    steps: int,
    ckpt_path: Any = None,
    **trainer: Any,
) -> None:
    """Runs a `Trainer` that has no logger, checkpoints or progress bar unless it is given them."""
    silent = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    options: dict[str, Any] = DEFAULTS | silent | {"max_steps": steps} | trainer
    with quiet(), interruptible():
        own_trainer(options).fit(model, datamodule=data, ckpt_path=ckpt_path)
