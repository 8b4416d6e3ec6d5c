"""Lightning's Trainer without its advertisements, and training in one call."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import LightningDataModule, LightningModule, Trainer

from torch_iista.lightning.data import Experiment
from torch_iista.lightning.module import UnrolledModule
from torch_iista.network import UnrolledNet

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


def fit(
    model: UnrolledModule, data: Experiment, steps: int, **trainer: Any
) -> dict[str, UnrolledNet]:
    """Trains without printing or writing anything, and returns the networks by name.

    A second call goes on from the weights that the first one kept.

    Args:
        model: The networks to train.
        data: The experiment that gives the batches and the validation signals.
        steps: The number of batches to train on.
        **trainer: Further arguments for Lightning's `Trainer`.

    Returns:
        Each network at its best validated weights, in evaluation mode.

    >>> from torch_iista.lightning import Synthetic
    >>> data = Synthetic(m=10, n=20, validation_size=8, test_size=8)
    >>> net = fit(UnrolledModule(["iista"], depth=2), data, steps=3)["iista"]
    >>> net(data.test.y).shape
    torch.Size([8, 20])
    """
    fit_quietly(model, data, steps, **trainer)
    return model.named_nets()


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
    with quiet():
        Trainer(**options).fit(model, datamodule=data, ckpt_path=ckpt_path)
