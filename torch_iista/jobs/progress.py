"""The progress bar, and the callback that shows a whole run in it."""

from collections.abc import Callable, Mapping
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn


class Bar(Progress):
    """A count, a clock and a text. It is drawn only on a terminal, and leaves nothing behind."""

    def __init__(self, clock: Any) -> None:
        console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        text = TextColumn("{task.description}", markup=False)
        columns = BarColumn(20), MofNCompleteColumn(), clock, text
        super().__init__(*columns, console=console, refresh_per_second=2, transient=True)
        self.disable = not console.is_terminal

    def stop(self) -> None:
        if not self.disable:  # rich would end a log file's missing bar with an empty line
            super().stop()


class StepBar(ProgressBar):
    """Shows the steps and the latest validation. A log file gets a line for each validation.

    Args:
        describe: Puts into words the metrics that the module logs under val/.
    """

    def __init__(self, describe: Callable[[Mapping[str, float]], str]) -> None:
        super().__init__()
        self.describe = describe
        self.enabled = True
        self.bar: Bar | None = None

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.enabled:
            self.bar = Bar(TimeRemainingColumn(elapsed_when_finished=True))
            total = trainer.estimated_stepping_batches
            self.task = self.bar.add_task("", total=total, completed=trainer.global_step)
            self.bar.start()

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self.bar:
            self.bar.update(self.task, completed=trainer.global_step)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.bar:
            return
        scores = {
            key.removeprefix("val/"): float(value)
            for key, value in trainer.callback_metrics.items()
            if key.startswith("val/")
        }
        self.bar.update(self.task, description=self.describe(scores))
        if not self.bar.console.is_terminal:
            line = f"step {trainer.global_step}: validation {self.describe(scores)}"
            self.bar.console.print(line)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self.bar:
            self.bar.stop()
        self.bar = None

    on_exception = on_train_end
