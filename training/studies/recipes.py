"""Trains the networks that configs/ describes, without the command line's report.

Trained networks are kept in runs/recipes, so that the scripts share them. A changed config is
trained again; after a change to the code, delete that folder.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import torch
import yaml
from torch import Tensor

from torch_iista import UnrolledNet, load, save
from torch_iista.evaluation.baselines import Baselines
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.lightning import Synthetic, UnrolledModule, fit
from torch_iista.lightning.data.base import Batch, Stream
from torch_iista.lightning.trainer import DEFAULTS

ROOT = Path(__file__).parents[2]
#: A map from measurements to codes.
Coder = Callable[[Tensor], Tensor]


def settings_of(config: str) -> dict[str, Any]:
    return yaml.safe_load((ROOT / "configs" / f"{config}.yaml").read_text(encoding="utf-8"))


@cache
def trained(config: str, seed: int = 0) -> tuple[UnrolledNet, Synthetic]:
    """The adaptive network of a config, and its data. The seed also draws the matrix."""
    return train(settings_of(config), seed)


def train(settings: dict[str, Any], seed: int = 0) -> tuple[UnrolledNet, Synthetic]:
    data = Synthetic(**settings["data"], seed=seed)
    digest = hashlib.sha256(repr(settings).encode()).hexdigest()[:12]
    path = ROOT / "runs" / "recipes" / f"{digest}-{seed}.safetensors"
    if not path.exists():
        steps = (DEFAULTS | settings.get("trainer", {}))["max_steps"]
        (net,) = fit(UnrolledModule(**settings["model"]), data, steps).values()
        path.parent.mkdir(parents=True, exist_ok=True)
        save(net, path)
    return load(path), data


def unseen(
    data: Synthetic, snr_db: float | None, density: float | None = None, count: int = 1000
) -> Batch:
    """Test signals through the data's matrix; by default with the benchmark's m/5 entries."""
    m, n = data.A.shape
    return data.sample(data.random(Stream.TEST), count, density or m / 5 / n, snr_db)


def baselines_for(data: Synthetic, snr_db: float | None) -> Baselines:
    """The untrained methods, tuned on validation signals like those of `unseen`."""
    m, n = data.A.shape
    return Baselines(data.A, *data.sample(data.random(Stream.VALIDATION), 128, m / 5 / n, snr_db))


@torch.no_grad()
def score(coder: Coder, batch: Batch) -> float:
    """The NMSE in dB. Small chunks keep a method's working arrays in the cache."""
    return nmse_db(torch.cat([coder(y) for y in batch.y.split(250)]), batch.target)
