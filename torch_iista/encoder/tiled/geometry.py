"""Where the atoms and the tiles of a convolution lie, in flat codes and signals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from torch_iista.encoder.batch import squares
from torch_iista.operators import Convolution
from torch_iista.operators.sliding import correlate
from torch_iista.support.tensors import widened

#: A tile is two filters wide, or else this wide in one, two and three dimensions.
_NARROWEST = (128, 16, 8)
_ALL = slice(None)


def members(x: Tensor) -> tuple[Tensor, Tensor]:
    """The numbers and the values of each code's atoms, and of unused ones to make up the length."""
    atoms = x.abs().topk(max(1, int(x.count_nonzero(1).max())), sorted=False).indices
    return atoms, x.gather(1, atoms)


def places(shape: Sequence[int], ranges: Sequence[range], device: torch.device) -> Tensor:
    """The flat indices, in an array of this shape, of all combinations of the ranges."""
    flat = torch.zeros((), dtype=torch.long, device=device)
    for length, each in zip(shape, ranges, strict=True):
        flat = flat[..., None] * length + torch.tensor(each, dtype=torch.long, device=device)
    return flat.flatten()


class Box:
    """Filters (K, C, ...) at `counts` positions, and a signal so large that none is cut off."""

    def __init__(self, filters: Tensor, stride: Sequence[int], counts: Sequence[int]) -> None:
        self.filters, self.stride, self.device = filters, tuple(stride), filters.device
        axes = zip(counts, stride, filters.shape[2:], strict=True)
        self.code_shape = (len(filters), *counts)
        self.signal_shape = (filters.shape[1], *[(n - 1) * step + w for n, step, w in axes])
        self.m, self.n = math.prod(self.signal_shape), math.prod(self.code_shape)
        self._footprint = self.samples(filters.shape[1:])

    def samples(self, shape: Sequence[int]) -> Tensor:
        """The places of a part of the signal that has this shape and begins at its corner."""
        return places(self.signal_shape, [range(length) for length in shape], self.device)

    def corners(self, atoms: Tensor) -> Tensor:
        """The first sample of each of the atoms with these numbers."""
        corner, spacing = torch.zeros_like(atoms), 1
        axes = zip(self.code_shape[1:], self.signal_shape[1:], self.stride, strict=True)
        for count, length, step in reversed(list(axes)):
            corner += atoms % count * (step * spacing)
            atoms, spacing = atoms // count, spacing * length
        return corner

    def placed(self, atoms: Tensor) -> "Placed":
        values = self.filters.flatten(1)[atoms // (self.n // len(self.filters))]
        return Placed(self.corners(atoms)[..., None] + self._footprint, values, self.m)

    def correlations(self, y: Tensor) -> Tensor:
        """Aᴴy, in single precision, which is enough to choose atoms by."""
        return self._slid(self.filters, y)

    def squared_lengths(self, seen: Tensor) -> Tensor:
        """Those of the atoms under each mask."""
        return self._slid(squares(self.filters), seen)

    def _slid(self, filters: Tensor, y: Tensor) -> Tensor:
        dtype = torch.complex64 if filters.is_complex() else torch.float32
        y, filters = y.view(-1, *self.signal_shape).to(dtype), filters.conj().to(dtype)
        return correlate(y, filters, self.stride).flatten(1)


@dataclass(frozen=True)
class Placed:
    """Each signal's atoms: the samples that they cover, and their values, (signals, k, ...)."""

    samples: Tensor
    values: Tensor
    m: int
    #: How closely `refit` solves. It starts from a good code, and runs again after every rung.
    precision = torch.float32

    def under(self, seen: Tensor) -> "Placed":
        return replace(self, values=self.values * self._covered(seen))

    def __call__(self, c: Tensor) -> Tensor:
        parts = (c[..., None] * self.values).flatten(1)
        return parts.new_zeros(len(c), self.m).scatter_add_(1, self.samples.flatten(1), parts)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.linalg.vecdot(self.values, self._covered(y))

    def _covered(self, y: Tensor) -> Tensor:
        return y.gather(1, self.samples.flatten(1)).view(self.values.shape)

    def rows(self) -> Tensor:
        """The atoms in full, (signals, k, m)."""
        rows = self.values.new_zeros(*self.values.shape[:2], self.m)
        return rows.scatter_(2, self.samples, self.values)


class Tiling:
    """Tiles over the codes of a convolution, and the padding that makes all of them alike.

    In d dimensions there are d + 1 grids, each shifted along the diagonal, so that any few atoms
    that are close together lie well inside one tile.

    Attributes:
        groups: the first atom of each tile. The tiles of one group share no samples.
        atoms, samples: the places of the first tile's atoms and samples in the whole.
    """

    def __init__(self, A: Convolution, size: Sequence[int]) -> None:
        filters, counts, dims = widened(A.normalized.filters), A.code_shape[1:], len(size)
        widths = zip(filters.shape[2:], A.stride, counts, strict=True)
        sides = [min(max(2 * math.ceil(w / s), _NARROWEST[dims - 1]), n) for w, s, n in widths]
        rims = [side - 1 if side < n else 0 for side, n in zip(sides, counts, strict=True)]
        padded = [n + 2 * rim for n, rim in zip(counts, rims, strict=True)]
        self.whole, self.tile = Box(filters, A.stride, padded), Box(filters, A.stride, sides)

        self._codes = [slice(rim, rim + n) for rim, n in zip(rims, counts, strict=True)]
        axes = zip(rims, A.stride, A.margins(size)[-2::-2], size, strict=True)
        self._signal = [slice(rim * s + more, rim * s + more + n) for rim, s, more, n in axes]

        shape, device, self.groups = self.whole.code_shape, filters.device, []
        for grid in range(dims + 1 if any(rims) else 1):
            starts = [
                range(rim - rim * grid // (dims + 1), rim + n, side)
                for rim, n, side in zip(rims, counts, sides, strict=True)
            ]
            for apart in product(*[(each[::2], each[1::2]) for each in starts]):
                self.groups += [places(shape[1:], apart, device)] if all(apart) else []
        self.atoms = places(shape, [range(length) for length in self.tile.code_shape], device)
        self.samples = self.whole.samples(self.tile.signal_shape)

    def code(self, padded: Tensor) -> Tensor:
        """A view of padded codes without their padding."""
        return padded.view(-1, *self.whole.code_shape)[(_ALL, _ALL, *self._codes)]

    def padded_code(self, x: Tensor) -> Tensor:
        inner = self.code(padded := x.new_zeros(len(x), self.whole.n))
        inner.copy_(x.reshape(inner.shape))
        return padded

    def padded_signal(self, y: Tensor) -> Tensor:
        padded = y.new_zeros(len(y), *self.whole.signal_shape)
        inner = padded[(_ALL, _ALL, *self._signal)]
        inner.copy_(y.reshape(inner.shape))
        return padded.flatten(1)
