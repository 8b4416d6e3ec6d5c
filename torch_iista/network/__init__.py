"""The driver that repeats a layer a fixed number of times."""

from torch_iista.network.frozen import FrozenNet
from torch_iista.network.unrolled import UnrolledNet

__all__ = ["FrozenNet", "UnrolledNet"]
