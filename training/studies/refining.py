"""What `refine=True` gains and costs, beside `sparse_encode`. Writes two tables of docs/solving.md.

python training/studies/refining.py USGS_1995_Library.mat
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.random import Generator, default_rng
from pages import decibels, publish
from scipy.io import loadmat
from self_tuning import KINDS, SELF_TUNING, hard_cases, unit
from torch import Tensor

from torch_iista import LeastSquares, solve, sparse_encode
from torch_iista.evaluation.metrics import each_nmse_db, nmse_db
from torch_iista.evaluation.refit import refit
from torch_iista.lightning.data.sampling import add_noise, sparse_codes

SEEDS, SIGNALS = (0, 1, 2), 200


def methods(A: Tensor, **options: Any) -> list[Callable[[Tensor], Tensor]]:
    """`solve`, the same with `refine`, and `sparse_encode`. None is told the noise."""

    def solved(y: Tensor, refine: bool) -> Tensor:
        return solve(LeastSquares(A, y), SELF_TUNING(**options), max_iter=1000, refine=refine).x

    encode = partial(sparse_encode, A, nonnegative=options.get("nonnegative", False))
    return [partial(solved, refine=False), partial(solved, refine=True), encode]


def on_kind(name: str, random: Generator) -> list[list[float]]:
    """At each SNR, how far the median signal is behind the oracle. Then the times, in ms."""
    make, density = KINDS[name]
    A = make(random)
    x, cells = sparse_codes(random, SIGNALS, A.shape[1], density), []
    for snr_db in (25, 40):
        y, gaps, times = add_noise(random, x @ A.T, snr_db), [], []
        oracle = each_nmse_db(refit(A, y, x != 0), x).median().item()
        for method in methods(A):
            start = time.perf_counter()
            gaps.append(each_nmse_db(method(y), x).median().item() - oracle)
            times.append(1e3 * (time.perf_counter() - start) / SIGNALS)
        cells.append(gaps)
    return [*cells, times]


def on_hard(case: Any, random: Generator) -> list[float]:
    (make, density), options = case.args, case.keywords
    A, size = make(random), getattr(options.get("prox"), "groups", 1)
    x = sparse_codes(random, SIGNALS, A.shape[1], density, "paper", size)
    x = x.abs() if options.get("nonnegative") else x
    y = add_noise(random, x @ A.T, 40)
    found = [method(y) for method in methods(A, **options)] + [refit(A, y, x != 0)]
    return [nmse_db(each, x) for each in found]


def medians(measure: Callable[[Generator], Any]) -> np.ndarray:
    return np.median([measure(default_rng(seed)) for seed in SEEDS], 0)


@torch.no_grad()
def main(path: str) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # doubted codes are scored like all others
    rows = []
    for name in KINDS:
        *gaps, times = medians(partial(on_kind, name))
        cells = [" / ".join(map(decibels, each)) for each in gaps]
        rows.append([name, *cells, " / ".join(f"{each:.2f}" for each in times)])
    header = ["`solve` / `refine` / `sparse_encode`", "SNR 25", "SNR 40", "ms for a signal"]
    publish("solving.md", "refined", header, rows)
    *hard, _ = hard_cases(unit(loadmat(path)["datalib"][:, 3:])).items()
    rows = [[name, *map(decibels, medians(partial(on_hard, case)))] for name, case in hard]
    header = ["NMSE at SNR 40", "`solve`", "`refine`", "`sparse_encode`", "oracle"]
    publish("solving.md", "hard", header, rows)


if __name__ == "__main__":
    main(sys.argv[1])
