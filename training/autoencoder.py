"""A convolutional autoencoder of photographs: `SparseCoding2d` beside a hand-written LISTA block.

    python training/autoencoder.py [FOLDER]

It needs the extra `images`. Without a folder, it takes the pictures that come with scikit-image,
and only prints its table. docs/blocks.md has the results on gianni-rosato/gb82-image-set.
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

from torch_iista import IISTALayer, SparseCoding2d
from torch_iista.evaluation.style import panels
from torch_iista.lightning.data import photographs

SIDE, BATCH, STEPS, SEEDS = 32, 16, 600, (0, 1, 2)
#: Three points of each curve: a weight of the ℓ₁ term, or the non-zeros of a crop in its place.
LEVELS = {0.4: 30, 0.12: 120, 0.04: 400}
#: The non-zeros for each pixel at which the table reads the curves.
DENSITIES = (0.07, 0.14)
RATES = (0.003, 0.01, 0.03)
#: From a weight of the ℓ₁ term to a block, and the weight that it is trained with.
Start = Callable[[float], tuple[Any, float]]

ours = partial(SparseCoding2d, 1, 64, 8, stride=4)


def penalised(make: Callable[..., Any], **options: Any) -> Start:
    return lambda penalty: (make(**options), penalty)


def absolute(lambda0: float) -> SparseCoding2d:
    return ours(layer=IISTALayer(rule="block", lambda0=lambda0, nonnegative=True))


#: Each method's starts, of which validation picks one together with the learning rate.
METHODS: dict[str, list[Start]] = {
    "a LISTA block": [
        penalised(ListaBlock, shape=(64, 1, 8, 8), stride=4, step=step, threshold=threshold)
        for step, threshold in ((0.1, 0.01), (0.1, 0.03), (0.2, 0.03))
    ],
    "`SparseCoding2d`": [penalised(ours)],
    "with k_i = 0": [penalised(lambda: without_integral(ours()))],
    "with `tied=False`": [penalised(ours, tied=False)],
    "with an absolute threshold": [penalised(absolute, lambda0=each) for each in (0.1, 0.3)],
    "with `nonzeros`, and no ℓ₁ term": [lambda penalty: (ours(nonzeros=LEVELS[penalty]), 0)],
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
    start: Start, rate: float, data: Tensor, level: float, seed: int, steps: int = STEPS
) -> Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]:
    """What gives the `measures` of the trained block."""
    torch.manual_seed(seed)
    batches, (block, penalty) = torch.randint(len(data), (steps, BATCH)), start(level)
    optimiser = torch.optim.Adam(block.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for rows in batches:
        optimiser.zero_grad()
        (100 * measures(block, data[rows], penalty)[0]).backward()
        optimiser.step()
        schedule.step()
    return partial(measures, block.eval().requires_grad_(False), penalty=penalty)


def curves(name: str, training: Tensor, validation: Tensor, test: Tensor) -> np.ndarray:
    """For each seed and level: the non-zeros for a pixel, and the PSNR."""

    def pilot(setting: tuple[Start, float]) -> float:
        ends = [train(*setting, training, each, seed=100) for each in (min(LEVELS), max(LEVELS))]
        return sum(each(validation[:1000])[0].log().item() for each in ends)

    start, rate = min(product(METHODS[name], RATES), key=pilot)
    print(f"{name}: start {METHODS[name].index(start)}, rate {rate}", flush=True)
    found = []
    for seed, level in product(SEEDS, LEVELS):
        _, error, density = train(start, rate, training, level, seed)(test)
        found.append([density, -10 * error.log10()])
    return np.array(found).reshape(len(SEEDS), len(LEVELS), 2)


def row(found: np.ndarray) -> list[str]:
    """The median PSNR at each density. Between its points, a curve is read as a straight line."""
    outside: Any = {"left": np.nan, "right": np.nan}
    read = [np.interp(np.log(DENSITIES), np.log(s[:, 0]), s[:, 1], **outside) for s in found]
    return [f"{each:.1f}".replace("nan", "–") for each in np.median(read, 0)]


def draw(results: dict[str, np.ndarray]) -> None:
    figure, (axes,) = panels(size=(8, 3.8))
    for index, (name, found) in enumerate(results.items()):
        axes.plot(*np.median(found, 0).T, color=f"C{index}", label=name.replace("`", ""))
        axes.plot(*found.reshape(-1, 2).T, ".", color=f"C{index}")
    axes.set(xscale="log", xlabel="non-zeros for a pixel", ylabel="PSNR, dB")
    axes.set_xticks(ticks := [0.02, 0.05, 0.1, 0.2, 0.5], map(str, ticks))
    axes.minorticks_off()
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(IMAGES / "autoencoder.png")


def main(folder: str | None = None) -> None:
    torch.set_num_threads(1)
    parts = photographs.bundled() if folder is None else in_parts(photographs.find(folder))
    data = [crops(photographs.read_all(part, SIDE), 4000) for part in parts]
    results = {name: curves(name, *data) for name in METHODS}
    trainers = {k: partial(train, METHODS[k][0], 0.01, data[0], 0.12, 0) for k in METHODS}
    rows = [[name, *row(results[name]), time] for name, time in milliseconds(trainers).items()]
    header = ["PSNR in dB, at non-zeros for a pixel", *map(str, DENSITIES), "ms for a step"]
    if folder is None:
        show(header, rows)
    else:
        publish("blocks.md", "autoencoder", header, rows)
        draw(results)


if __name__ == "__main__":
    main(*sys.argv[1:])
