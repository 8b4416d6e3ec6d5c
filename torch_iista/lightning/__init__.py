"""Training with Lightning: a module that holds networks, and data modules to train them on."""

from torch_iista.lightning.data import (
    Collection,
    Experiment,
    Images,
    Pairs,
    Signals,
    Simulated,
    Synthetic,
)
from torch_iista.lightning.data.unlabelled import signal_data
from torch_iista.lightning.dictionary_module import DictionaryModule
from torch_iista.lightning.filter_learning import learn_filters
from torch_iista.lightning.keeper import TrainingFailed
from torch_iista.lightning.learning import fit, learn_dictionary
from torch_iista.lightning.module import UnrolledModule

__all__ = [
    "Collection",
    "DictionaryModule",
    "Experiment",
    "Images",
    "Pairs",
    "Signals",
    "Simulated",
    "Synthetic",
    "TrainingFailed",
    "UnrolledModule",
    "fit",
    "learn_dictionary",
    "learn_filters",
    "signal_data",
]
