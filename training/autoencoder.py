"""A convolutional autoencoder of photographs: `SparseCoding2d` beside a hand-written LISTA block.

    python training/autoencoder.py [FOLDER]

It needs the extra `images`. Without a folder, it takes the pictures that come with scikit-image,
and only prints its table. docs/blocks.md shows the results on github.com/gianni-rosato/gb82-image-set.
"""

import sys
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lista import ListaBlock, milliseconds, without_integral
from studies.pages import IMAGES, publish, show
from torch import Tensor

from torch_iista import SparseCoding2d
from torch_iista.evaluation.style import panels
from torch_iista.lightning.data import photographs

SIDE, BATCH, STEPS, SEEDS = 32, 16, 600, (0, 1, 2)
#: The weights of the ℓ₁ term. The settings are chosen at the middle one.
PENALTIES = (0.25, 0.08, 0.025)
#: The non-zeros for each pixel at which the table reads the curves.
DENSITIES = (0.05, 0.1, 0.2)
RATES = (0.01, 0.03, 0.1)

ours = partial(SparseCoding2d, 1, 64, 8, stride=4)
lista = partial(ListaBlock, (64, 1, 8, 8), stride=4)
#: Each method's starts, of which validation picks one together with the learning rate.
METHODS: dict[str, list[Callable[[], Any]]] = {
    "`SparseCoding2d`": [ours],
    "the same with `tied=False`": [partial(ours, tied=False)],
    "the same with k_i = 0": [lambda: without_integral(ours())],
    "a LISTA block": [partial(lista, step=0.1, threshold=each) for each in (0.003, 0.01, 0.03)],
}


def in_parts(paths: list[Path]) -> list[list[Path]]:
    """For training, validation and test."""
    if len(paths) < 3:
        raise ValueError(f"the folder must hold at least 3 pictures, not {len(paths)}")
    validation, test = paths[1::4][:3], paths[::4]
    return [[each for each in paths if each not in validation + test], validation, test]


def crops(pictures: list[Tensor], count: int) -> Tensor:
    patches = photographs.PatchSampler(pictures, SIDE)(np.random.default_rng(0), count)
    return (patches - patches.mean(1, keepdim=True)).view(count, 1, SIDE, SIDE)


def measures(block: Any, y: Tensor, penalty: float) -> tuple[Tensor, Tensor, Tensor]:
    """The loss, the squared error and the non-zeros, each for a pixel."""
    x = block(y)
    error = (block.decode(x) - y).square().mean()
    return error / 2 + penalty * x.sum() / y.numel(), error, x.count_nonzero() / y.numel()


def train(
    make: Callable[[], Any],
    rate: float,
    data: Tensor,
    penalty: float,
    seed: int,
    steps: int = STEPS,
) -> Any:
    torch.manual_seed(seed)
    batches, block = torch.randint(len(data), (steps, BATCH)), make()
    optimiser = torch.optim.Adam(block.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for rows in batches:
        optimiser.zero_grad()
        (100 * measures(block, data[rows], penalty)[0]).backward()
        optimiser.step()
        schedule.step()
    return block.eval().requires_grad_(False)


def curves(name: str, training: Tensor, validation: Tensor, test: Tensor) -> np.ndarray:
    """For each seed and penalty: the non-zeros for a pixel, and the PSNR."""

    def pilot(setting: tuple) -> float:
        block = train(setting[0], setting[1], training, PENALTIES[1], seed=100)
        return measures(block, validation, PENALTIES[1])[0].nan_to_num(torch.inf).item()

    make, rate = min(product(METHODS[name], RATES), key=pilot)
    print(f"{name}: start {METHODS[name].index(make)}, rate {rate}", flush=True)
    found = []
    for seed, penalty in product(SEEDS, PENALTIES):
        _, error, density = measures(train(make, rate, training, penalty, seed), test, penalty)
        found.append([density, -10 * error.log10()])
    return np.array(found).reshape(len(SEEDS), len(PENALTIES), -1)


def main(folder: str | None = None) -> None:
    torch.set_num_threads(1)
    parts = photographs.bundled() if folder is None else in_parts(photographs.find(folder))
    data = [crops(photographs.read_all(part, SIDE), 4000) for part in parts]
    (figure, (axes,)), rows = panels(size=(6.5, 3.8)), []
    for index, name in enumerate(METHODS):
        found = curves(name, *data)
        print(found.round(3).tolist(), flush=True)
        outside = {"left": np.nan, "right": np.nan}
        read = [np.interp(np.log(DENSITIES), np.log(s[:, 0]), s[:, 1], **outside) for s in found]
        cells = [f"{each:.1f}" for each in np.median(read, 0)]
        rows.append([name, *(cell.replace("nan", "–") for cell in cells)])
        axes.plot(*np.median(found, 0).T, color=f"C{index}", label=name.replace("`", ""))
        axes.plot(*found.reshape(-1, 2).T, ".", color=f"C{index}")
    times = milliseconds({k: partial(train, METHODS[k][0], 0.01, data[0], 0.1, 0) for k in METHODS})
    rows = [[*row, times[row[0]]] for row in rows]
    header = ["PSNR in dB, at non-zeros for a pixel", *map(str, DENSITIES), "ms for a step"]
    if folder is None:
        show(header, rows)
        return
    publish("blocks.md", "autoencoder", header, rows)
    axes.set(xscale="log", xlabel="non-zeros for a pixel", ylabel="PSNR, dB")
    axes.set_xticks(ticks := [0.02, 0.05, 0.1, 0.2, 0.5], map(str, ticks))
    axes.legend()
    figure.savefig(IMAGES / "autoencoder.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
