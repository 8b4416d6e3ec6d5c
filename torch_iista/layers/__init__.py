"""Update rules, one a file."""

from torch_iista.layers.adaptive import AdaptiveIISTALayer
from torch_iista.layers.base import Layer, State
from torch_iista.layers.fista import FISTALayer
from torch_iista.layers.gains import Relative
from torch_iista.layers.iista import IISTALayer
from torch_iista.layers.ista import ISTALayer

__all__ = [
    "AdaptiveIISTALayer",
    "FISTALayer",
    "IISTALayer",
    "ISTALayer",
    "Layer",
    "Relative",
    "State",
]
