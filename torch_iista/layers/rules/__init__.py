"""The forms of `IISTALayer`, one a file. Subclass one, or `Rule`, to add another."""

from torch_iista.layers.rules.base import Rule
from torch_iista.layers.rules.paper import Paper
from torch_iista.layers.rules.self_tuning import SelfTuning
from torch_iista.layers.rules.two_sided import TwoSided

__all__ = ["Paper", "Rule", "SelfTuning", "TwoSided"]
