"""What each part of the sparse autoencoder adds: the table of depths and ablations.

python training/studies/budget_study.py ACTIVATIONS    # the folder that training/minilm.py wrote
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dictionary_tasks
import torch
from dictionary_tasks import Task
from lightning.pytorch import Callback

from torch_iista import BudgetIISTALayer, UnrolledNet
from torch_iista.lightning import DictionaryModule, signal_data
from torch_iista.lightning.trainer import fit_quietly

#: How each variant differs from the defaults: in depth, in its thresholds, or in its layer.
VARIANTS: dict[str, dict[str, Any]] = {
    "the defaults: depth 4": {},
    "batch top-k thresholds": {"batch_top_k": True},
    "k_i = 0": {"k_i": 0.0, "learn": ("tau", "mu", "shrink")},
    "depth 1": {"depth": 1},
    "depth 2": {"depth": 2},
    "depth 8": {"depth": 8},
    "no refit or overshoot": {"refit": False, "overshoot": 1.0},
}


class BatchTopK(Callback):
    """Unsets the thresholds before each step, so that every layer ranks the whole batch."""

    def on_train_batch_start(self, trainer: Any, module: Any, *_: Any) -> None:
        for layer in module.coder.net.layers:
            layer.threshold.zero_()


def scores(
    task: Task, nonzeros: int, steps: int, depth: int = 4, batch_top_k: bool = False, **changes: Any
) -> dict[str, float]:
    """Trains one variant, and scores it on the validation signals."""
    data, module = signal_data(task.signals["train"]), DictionaryModule(task.atoms, nonzeros, depth)
    module.build(data)
    coder, usual = module.coder, module.coder.net.steps[-1]
    if changes:
        options = {name: getattr(usual, name) for name in usual.options} | changes
        layer = BudgetIISTALayer(nonnegative=True, **options)
        coder.net = UnrolledNet(coder.atoms.detach(), layer, depth, learn_dictionary=True)
    fit_quietly(module, data, steps, callbacks=[BatchTopK()] * batch_top_k)
    with torch.no_grad():
        codes = coder.encode(task.signals["validation"])
        return dictionary_tasks.scores(task, "validation", coder.atoms, codes, coder.decode(codes))


def rows(activations: Path) -> Iterator[str]:
    language, planted = (
        dictionary_tasks.language_model(activations),
        dictionary_tasks.planted(96, 512, 8),
    )
    yield "| | MiniLM: unexplained | L0 | planted: unexplained | L0 | atoms found | F1 |"
    yield "|---|--:|--:|--:|--:|--:|--:|"
    for name, variant in VARIANTS.items():
        real, made = scores(language, 32, 400, **variant), scores(planted, 8, 600, **variant)
        yield (
            f"| {name} | {real['unexplained']:.3f} | {real['l0']:.1f} | {made['unexplained']:.4f} "
            f"| {made['l0']:.2f} | {made['found']:.1%} | {made['f1']:.3f} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("activations", type=Path)
    for row in rows(parser.parse_args().activations):
        print(row, flush=True)
