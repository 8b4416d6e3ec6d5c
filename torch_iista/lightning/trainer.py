"""Lightning's Trainer without its advertisements."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import LightningDataModule, LightningModule, Trainer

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
