"""Other signals and matrices than in training, for docs/results.md."""

import math
from statistics import median

import numpy as np
import torch
from comparisons import RUNS, medians, run
from pages import decibels, publish, show
from untrained import matrices

from torch_iista import UnrolledNet, VAMPLayer, load
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.lightning import Synthetic
from torch_iista.lightning.data.sampling import add_noise

#: Each row's config, and the method that it takes from that comparison.
ROWS = {
    "adaptive": ("snr40", "adaptive"),
    "adaptive, `robust`": ("robust", "adaptive"),
    "VAMP, published": ("snr40", "VAMP, published"),
    "VAMP": ("snr40", "VAMP"),
}
#: The SNR and the density of each column.
COLUMNS = {
    "as in training": (40, 0.1),
    "SNR 0": (0, 0.1),
    "SNR 20": (20, 0.1),
    "no noise": (math.inf, 0.1),
    "density 0.02": (40, 0.02),
    "density 0.16": (40, 0.16),
}
MATRICES = ("Gaussian", "partial DCT", "all positive", "condition 50")
SCALES = {"× 10": 10.0, "× 10⁻⁶": 1e-6}


def other_signals() -> None:
    rows = []
    for row, (config, method) in ROWS.items():
        results = run(f"carry_over_{config}", config, "comparisons/carry_over")
        settings = [tuple(value.plain for value in each) for each in results.settings]
        rows.append([row, *medians(results, method, [*map(settings.index, COLUMNS.values())])])
    publish("results.md", "signals", ["method", *COLUMNS], rows)


@torch.no_grad()
def moved(net: UnrolledNet, seed: int) -> list[float]:
    """The NMSE at SNR 40 on each other matrix, and then on its own at each other scale."""
    random, (y, x), errors = (
        np.random.default_rng([1, seed]),
        Synthetic(snr_db=40, seed=seed).test,
        [],
    )
    others = matrices(random)
    for A in (torch.nn.functional.normalize(others[name], dim=0) for name in MATRICES):
        errors.append(nmse_db(net(add_noise(random, x @ A.T, 40), dictionary=A), x))
    return errors + [nmse_db(net(scale * y), scale * x) for scale in SCALES.values()]


def other_matrices() -> None:
    def network(row: str, seed: int) -> UnrolledNet:
        config, name = ROWS[row]
        if name != "VAMP":
            return load(RUNS / f"carry_over_{config}/cells/seed{seed}/{name}.safetensors")
        told = VAMPLayer(density=0.1, scale=1.0, noise=math.sqrt(50 / 250) / 100, learn=False)
        return UnrolledNet(Synthetic(seed=seed).A, told, tied=True)

    rows = []
    for row in ("adaptive", "adaptive, `robust`", "VAMP"):
        errors = zip(*(moved(network(row, seed), seed) for seed in range(3)), strict=True)
        rows.append([row, *(decibels(median(each)) for each in errors)])
    show(["method", *MATRICES, *SCALES], rows)


if __name__ == "__main__":
    other_signals()
    other_matrices()
