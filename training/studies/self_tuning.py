"""The self-tuning form on many matrices. Rewrites the tables of docs/self_tuning.md.

    OMP_NUM_THREADS=1 python training/studies/self_tuning.py USGS_1995_Library.mat

The file holds three columns that describe the bands, and then a mineral's spectrum in each column.
"""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.random import Generator, default_rng
from pages import decibels, publish, show
from scipy.io import loadmat
from torch import Tensor

from torch_iista import (
    AdaptiveIISTALayer,
    GroupSparsity,
    IISTALayer,
    LeastSquares,
    Reason,
    UnrolledNet,
    solve,
)
from torch_iista.evaluation.metrics import each_nmse_db, nmse_db
from torch_iista.evaluation.refit import refit
from torch_iista.lightning import Synthetic, UnrolledModule, fit
from torch_iista.lightning.data.sampling import add_noise, gaussian_matrix, sparse_codes

#: The constants of the analytic gains were chosen on other matrices and signals than these.
SEEDS = range(5)
SELF_TUNING = partial(IISTALayer, self_tuning=True, learn=False)


def unit(A: np.ndarray) -> Tensor:
    return torch.from_numpy(A / np.linalg.norm(A, axis=0)).float()


def cosines(times: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    return np.cos(np.pi * np.outer(times + 0.5, frequencies))


def neighbours(random: Generator) -> Tensor:
    lags = np.abs(np.subtract.outer(np.arange(300), np.arange(300)))
    return unit(random.standard_normal((100, 300)) @ np.linalg.cholesky(0.9**lags).T)


def ricker(n: int, peak_frequency: float) -> Tensor:
    squared = (np.pi * peak_frequency * np.subtract.outer(np.arange(n), np.arange(n))) ** 2
    return unit((1 - 2 * squared) * np.exp(-squared))


#: Each kind of matrix, with the density of its codes.
KINDS: dict[str, tuple[Callable[[Generator], Tensor], float]] = {
    "the benchmark, 250 × 500": (partial(gaussian_matrix, m=250, n=500), 0.1),
    "cosines, 128 × 512": (
        lambda random: unit(cosines(np.arange(512), random.permutation(512)[:128] / 512).T),
        0.04,
    ),
    "wide, 125 × 1,000": (partial(gaussian_matrix, m=125, n=1000), 0.015),
    "condition 50, 250 × 500": (partial(gaussian_matrix, m=250, n=500, condition=50), 0.07),
    "all positive, 250 × 500": (lambda random: unit(random.random((250, 500))), 0.07),
    "tall, 300 × 200": (partial(gaussian_matrix, m=300, n=200), 0.15),
    "neighbours correlated at 0.9, 100 × 300": (neighbours, 0.03),
}


def both(found: Tensor, x: Tensor) -> list[float]:
    return [nmse_db(found, x), each_nmse_db(found, x).median().item()]


def cells(measure: Callable[[Generator], list[list[float]]]) -> list[str]:
    """Each cell's numbers, as medians over the seeds."""
    runs = [measure(default_rng(seed)) for seed in SEEDS]
    return [" / ".join(map(decibels, np.median(cell, 0))) for cell in zip(*runs, strict=True)]


def converged(A: Tensor, y: Tensor, layer: IISTALayer | AdaptiveIISTALayer, **told: Any) -> Tensor:
    solution = solve(LeastSquares(A, y, **told), layer, max_iter=1000, warn=False)
    if isinstance(layer, IISTALayer) and solution.ended_as(Reason.DIVERGED).any():
        raise FloatingPointError("the manual says that none of these signals diverges")
    return solution.x


def on_kind(name: str, random: Generator) -> list[list[float]]:
    make, density = KINDS[name]
    A = make(random)
    x = sparse_codes(random, 1000, A.shape[1], density)
    row, few = [both(UnrolledNet(A, SELF_TUNING())(x @ A.T), x)], x[:300]
    for snr_db in (40, 20, 10):
        y = add_noise(random, few @ A.T, snr_db)
        found = [converged(A, y, layer) for layer in (SELF_TUNING(), AdaptiveIISTALayer())]
        row.append([nmse_db(each, few) for each in (*found, refit(A, y, few != 0))])
    return row


def on_hard(
    make: Callable[[Generator], Tensor], density: float, random: Generator, **options: Any
) -> list[list[float]]:
    A, size = make(random), getattr(options.get("prox"), "groups", 1)
    x = sparse_codes(random, 60, A.shape[1], density, "paper", size)
    x, row = x.abs() if options.get("nonnegative") else x, []
    for snr_db in (None, 40):
        y = add_noise(random, x @ A.T, snr_db)
        noise = (y - x @ A.T).square().mean(1).sqrt()
        row.append(both(converged(A, y, SELF_TUNING(**options)), x))
        row.append(both(converged(A, y, SELF_TUNING(**options), noise=noise), x))
    return [*row, both(converged(A, y, AdaptiveIISTALayer(**options)), x)]


def hard_cases(spectra: Tensor) -> dict[str, Callable[[Generator], list[list[float]]]]:
    def parallel(random: Generator) -> Tensor:
        shared, own = random.standard_normal((60, 40, 1)), random.standard_normal((60, 40, 4))
        return unit((shared + 0.1 * own).reshape(60, 160))

    dct = unit(cosines(np.arange(64), np.arange(256) / 256))
    return {
        "4 of a 64 × 256 DCT": partial(on_hard, lambda _: dct, 4 / 256),
        "6 of 200 Ricker wavelets": partial(on_hard, lambda _: ricker(200, 0.08), 6 / 200),
        "3 of 498 USGS spectra, x ≥ 0": partial(
            on_hard, lambda _: spectra, 3 / 498, nonnegative=True
        ),
        "3 of 40 groups of 4 nearly parallel atoms": partial(
            on_hard, parallel, 3 / 40, prox=GroupSparsity(4)
        ),
        "all 100 atoms of a 50 × 100 matrix": partial(
            on_hard, partial(gaussian_matrix, m=50, n=100), 1.0
        ),
    }


def by_depth(random: Generator, **options: Any) -> list[list[float]]:
    data = Synthetic(seed=int(random.integers(1000)), train_density_ratio=1.2)
    net = UnrolledNet(data.A, IISTALayer(self_tuning=True), 16, tied=options.pop("tied", False))
    if options.pop("trained", True):
        with torch.enable_grad():
            fit(
                UnrolledModule([], nets={"net": net}, learning_rate=0.03, **options),
                data,
                steps=400,
            )
    (y, x), depths = data.test, (4, 9, 12, 16, 24)
    can_run = [depth for depth in depths if depth <= 16 or net.tied]
    errors = [nmse_db(net(y, depth=depth), x) for depth in can_run]
    return [[each] for each in errors + [math.nan] * (len(depths) - len(errors))]


@torch.no_grad()
def main(path: str) -> None:
    rows = [[name, str(KINDS[name][1]), *cells(partial(on_kind, name))] for name in KINDS]
    rows[0][2] = "[its own table](results.md#the-benchmark)"  # which has ten times the signals
    noises = [f"`solve`, SNR {snr_db}" for snr_db in (40, 20, 10)]
    publish("self_tuning.md", "kinds", ["matrix", "density", "16 layers, no noise", *noises], rows)

    hard = hard_cases(unit(loadmat(path)["datalib"][:, 3:]))
    header = ["signals", "no noise", "told so", "SNR 40", "told so", "adaptive layer, SNR 40"]
    publish("self_tuning.md", "hard", header, [[name, *cells(hard[name])] for name in hard])

    trainings: dict[str, dict[str, Any]] = {
        "untrained": {"tied": True, "trained": False},
        "tied": {"tied": True},
        "gains for each layer": {},
        "the same, with `all_layers=True`": {"all_layers": True},
    }
    rows = [
        [name, *[cell.replace("nan", "") for cell in cells(partial(by_depth, **options))]]
        for name, options in trainings.items()
    ]
    show(["layers run", "4", "9", "12", "16", "24"], rows)


if __name__ == "__main__":
    main(sys.argv[1])
