"""Training restorers for equal times, each by the module that `torch-iista train` uses."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

from torch_iista.deepinv import SparseReconstructor
from torch_iista.lightning.data.pictures import Pictures
from torch_iista.lightning.picture_module import NAME, PictureModule
from torch_iista.lightning.trainer import fit_quietly

#: The steps that are timed, to see how many fit a budget.
_TRIAL = 20


@dataclass(frozen=True)
class Budget:
    """Training takes about so many seconds of CPU time, or so many steps if they are given."""

    seconds: float
    steps: int | None = None

    def __str__(self) -> str:
        return f"{self.steps}steps" if self.steps else f"{self.seconds:.0f}s"


def train(model: nn.Module, rate: float, data: Pictures, steps: int, precision: str) -> float:
    """Gives the CPU seconds that it took. Every model meets the same batches in the same order."""
    module, started = PictureModule(start="untrained", learning_rate=rate), time.process_time()
    module.nets[NAME], data.steps_per_epoch = model, steps
    module.minds_faint_noise = isinstance(model, SparseReconstructor)
    fit_quietly(module, data, steps, precision=precision)
    return time.process_time() - started


def trained(
    name: str,
    make: Callable[[], nn.Module],
    rate: float,
    data: Pictures,
    budget: Budget,
    folder: Path | None,
    precision: str = "32-true",
) -> tuple[nn.Module, Budget]:
    """A trained model, and the time to give its rivals. A folder keeps finished runs."""
    kept = folder and folder / f"{name}-{budget}-seed{data.seed}.pt".replace(" ", "_")
    torch.manual_seed(data.seed)
    model = make()
    if kept and kept.exists():
        seconds, weights = torch.load(kept)
        model.load_state_dict(weights)
    else:
        if not (steps := budget.steps):
            _, short, long = (train(make(), rate, data, n, precision) for n in (1, 1, 1 + _TRIAL))
            steps = max(1, round(budget.seconds * _TRIAL / max(long - short, long / 4)))
        print(f"Training {name} for {steps:,} steps", flush=True)
        seconds = train(model, rate, data, steps, precision)
        if kept:
            torch.save((seconds, model.state_dict()), kept)
    return model.eval(), Budget(seconds) if budget.steps else budget
