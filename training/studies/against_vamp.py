"""Where VAMP's assumptions fail. Rewrites two tables in docs/results.md."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pages import decibels, publish
from recipes import score, trained, unseen
from torch import Tensor

from torch_iista import UnrolledNet, VAMPLayer
from torch_iista.evaluation.baselines import Baselines
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.lightning import Synthetic, UnrolledModule, fit
from torch_iista.lightning.data.base import Batch


def vamp(A: Tensor, measure_error: bool, **told: Any) -> UnrolledNet:
    return UnrolledNet(A, VAMPLayer(**told, learn=False, measure_error=measure_error), tied=True)


def misinformed() -> None:
    """VAMP is told the benchmark's prior and its noise at SNR 40, but the signals differ."""
    net, data = trained("robust")
    told = {"density": 0.1, "scale": 1.0, "noise": math.sqrt(50 / 250) / 100}
    coders = [net, vamp(data.A, False, **told), vamp(data.A, True, **told)]
    y, x = unseen(data, 40)
    batches = {
        "as VAMP was told": Batch(y, x),
        "noisier: SNR 20": unseen(data, 20),
        "free of noise": unseen(data, None),
        "sparser: density 0.02": unseen(data, 40, 0.02),
        "denser: density 0.16": unseen(data, 40, 0.16),
        "10 times as large": Batch(10 * y, 10 * x),
        "100 times as small": Batch(y / 100, x / 100),
    }
    rows = [
        [name, *[decibels(score(coder, batch)) for coder in coders]]
        for name, batch in batches.items()
    ]
    header = ["the signals are", "adaptive network", "VAMP, published", "VAMP, measured"]
    publish("results.md", "misinformed", header, rows)


def ricker_matrix(n: int, width: float) -> np.ndarray:
    """Each column is a Ricker wavelet, one sample further on than the column before."""
    lag = (np.arange(n)[:, None] - np.arange(n)) / width
    A = (1 - lag**2) * np.exp(-(lag**2) / 2)
    return A / np.linalg.norm(A, axis=0)


def coherent() -> None:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "ricker.npy", ricker_matrix(200, 2.0))
        data = Synthetic(matrix=str(path), density=0.04, snr_db=30)
    y, x = (each[:256] for each in data.validation)
    told = {"density": 0.04, "scale": 1.0, "noise": (y - x @ data.A.T).std().item()}
    baselines = Baselines(data.A, y, x)
    published, measured = (baselines.vamp(16, [each]) for each in (False, True))
    coders: dict[str, Callable[[Tensor], Tensor]] = {
        "VAMP, published, undamped": vamp(data.A, False, **told),
        "VAMP, published, best damping": lambda y: published.run(y).x,
        "VAMP, measured, undamped": vamp(data.A, True, **told),
        "VAMP, measured, best damping": lambda y: measured.run(y).x,
        "adaptive network": fit(UnrolledModule(["adaptive"], tied=False), data, 600)["adaptive"],
        "`integral` network": fit(UnrolledModule(["integral"]), data, 600)["integral"],
    }
    rows = []
    for name, coder in coders.items():
        with torch.no_grad():
            found, truth = coder(data.test.y), data.test.target
        is_close = (found - truth).norm(dim=1) <= 0.1 * truth.norm(dim=1)
        rows.append([name, decibels(nmse_db(found, truth)), f"{is_close.float().mean():.0%}"])
    publish("results.md", "coherent", ["method", "NMSE, dB", "signals within 10%"], rows)


if __name__ == "__main__":
    misinformed()
    coherent()
