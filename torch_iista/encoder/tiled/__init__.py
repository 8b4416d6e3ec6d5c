"""The search under a large `Convolution`, whose time and memory follow the size of the signal."""

from torch_iista.encoder.tiled.geometry import Tiling
from torch_iista.encoder.tiled.ladder import search_tiles
from torch_iista.encoder.tiled.tiles import Tiles

__all__ = ["Tiles", "Tiling", "search_tiles"]
