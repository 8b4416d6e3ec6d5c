"""Experiments, one a file: where signals come from, and what the networks are compared with."""

from torch_iista.lightning.data.base import Experiment
from torch_iista.lightning.data.synthetic import Synthetic

EXPERIMENTS: dict[str, type[Experiment]] = {"synthetic": Synthetic}

__all__ = ["EXPERIMENTS", "Experiment", "Synthetic"]
