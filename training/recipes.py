"""Trains the networks that configs/ describes, without the command line's report."""

from functools import cache
from pathlib import Path

import numpy as np
import torch
import yaml

from torch_iista import UnrolledNet
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.lightning import Synthetic, UnrolledModule, fit
from torch_iista.lightning.data.base import Batch, Stream
from torch_iista.lightning.trainers import DEFAULTS

CONFIGS = Path(__file__).parent.parent / "configs"


@cache
def trained(config: str, seed: int = 0) -> tuple[UnrolledNet, Synthetic]:
    """The adaptive network of a config, and its data. The seed also draws the matrix."""
    settings = yaml.safe_load((CONFIGS / f"{config}.yaml").read_text(encoding="utf-8"))
    data = Synthetic(**settings["data"], seed=seed)
    steps = (DEFAULTS | settings.get("trainer", {}))["max_steps"]
    return fit(UnrolledModule(**settings["model"]), data, steps)["adaptive"], data


def unseen(
    data: Synthetic, snr_db: float | None, density: float | None = None, count: int = 1000
) -> Batch:
    """Test signals through the data's matrix; by default with the benchmark's m/5 entries."""
    m, n = data.A.shape
    random: np.random.Generator = data.random(Stream.TEST)
    return data.sample(random, count, density or m / 5 / n, snr_db)


@torch.no_grad()
def score(net: UnrolledNet, batch: Batch) -> float:
    return nmse_db(net(batch.y), batch.target)
