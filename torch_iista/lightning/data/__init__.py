"""Experiments, one a file: where signals come from, and what the networks are compared with."""

from torch_iista.lightning.data.base import Experiment
from torch_iista.lightning.data.collection import Collection
from torch_iista.lightning.data.images import Images
from torch_iista.lightning.data.pairs import Pairs
from torch_iista.lightning.data.signals import Signals
from torch_iista.lightning.data.simulated import Simulated
from torch_iista.lightning.data.synthetic import Synthetic

EXPERIMENTS: dict[str, type[Experiment]] = {
    "synthetic": Synthetic,
    "simulated": Simulated,
    "pairs": Pairs,
    "signals": Signals,
    "images": Images,
}

__all__ = [
    "EXPERIMENTS",
    "Collection",
    "Experiment",
    "Images",
    "Pairs",
    "Signals",
    "Simulated",
    "Synthetic",
]
