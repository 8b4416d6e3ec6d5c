"""The driver that repeats a layer a fixed number of times."""

from torch_iista.network.blocks import SparseCoding, SparseCoding1d, SparseCoding2d, SparseCoding3d
from torch_iista.network.frozen import FrozenNet
from torch_iista.network.unrolled import UnrolledNet

__all__ = [
    "FrozenNet",
    "SparseCoding",
    "SparseCoding1d",
    "SparseCoding2d",
    "SparseCoding3d",
    "UnrolledNet",
]
