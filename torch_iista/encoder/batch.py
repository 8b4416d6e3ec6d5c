"""Signals and their atoms, in the units and the precision that the search works in."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torch_iista.support.tensors import copy_with, matvec, norm, safe_divisor

#: A move must beat what it replaces by this share, so that rounding cannot make moves cycle.
MARGIN = 1e-9
#: In bytes.
_LONGEST_VECTOR = 256


def squares(tensor: Tensor) -> Tensor:
    return tensor.real**2 + tensor.imag**2 if tensor.is_complex() else tensor * tensor


def where(flags: Tensor) -> Tensor:
    """The numbers of the signals whose flag is set."""
    return flags.nonzero().flatten()


def largest(scores: Tensor, count: Tensor) -> Tensor:
    """Marks the `count` largest positive scores of each row."""
    values, order = scores.topk(int(count.max().clamp(0, scores.shape[1])))
    is_early = torch.arange(order.shape[1], device=scores.device) < count[:, None]
    return torch.zeros_like(scores, dtype=torch.bool).scatter(1, order, is_early & (values > 0))


class Kind(Enum):
    """What a dictionary is like, which decides the starts that are worth their time."""

    #: Many atoms, all far apart, as in a random matrix. The layer is enough to find the support.
    INCOHERENT = auto()
    #: Atoms in all directions, none nearly alike.
    ORDINARY = auto()
    #: Atoms in all directions, some nearly alike, as in dictionaries for image patches.
    REDUNDANT = auto()
    #: Atoms in few directions, but none nearly alike, as in an ill-conditioned random matrix.
    LOPSIDED = auto()
    #: Atoms in few directions, some nearly alike, as in a library of spectra or under a blur.
    CROWDED = auto()

    @property
    def suits_the_layer(self) -> bool:
        return self not in (Kind.REDUNDANT, Kind.CROWDED)

    @property
    def misleads_pursuit(self) -> bool:
        return self in (Kind.LOPSIDED, Kind.CROWDED)


class Atoms:
    """One dictionary or several, each with atoms of norm 1 or 0.

    Args:
        rows: the atoms as rows, (n, m) for all signals or (signals, n, m).
    """

    def __init__(self, rows: Tensor) -> None:
        self.is_shared, rows = rows.ndim == 2, rows.reshape(-1, *rows.shape[-2:])
        norms = norm(rows, (2,))
        self.rows, self.norms = (rows / safe_divisor(norms)).contiguous(), norms[..., 0]

    @property
    def gram(self) -> Tensor:
        """G, in which row j holds the correlations of all atoms with atom j."""
        return self.padded_gram[..., : self.rows.shape[1]]

    @cached_property
    def padded_gram(self) -> Tensor:
        """G with zeros after each row, so that the kernels can read it in whole vectors."""
        padding = -self.rows.shape[1] % (_LONGEST_VECTOR // self.rows.real.itemsize)
        return self.rows @ functional.pad(self.rows, (0, 0, 0, padding)).mH

    @cached_property
    def split(self) -> "Atoms":
        """Complex atoms a as the real atoms a and i·a, with real parts before imaginary ones."""
        rows = torch.cat([self.rows, 1j * self.rows], 1)
        rows = torch.cat([rows.real, rows.imag], 2)
        return Atoms(rows[0] if self.is_shared else rows)

    @cached_property
    def kind(self) -> Kind:
        _, n, m = self.rows.shape
        if n <= 64:  # where every start is cheap
            return Kind.CROWDED
        gram = self.padded_gram.abs() if self.rows.is_complex() else self.padded_gram
        count, _, width = gram.shape
        off_diagonal = gram.as_strided((count, n - 1, width), (n * width, width + 1, 1), 1)
        coherence = float(off_diagonal.amax().maximum(-off_diagonal.amin()))
        if not self.is_shared:  # as shortlists are, which say little of the directions covered
            return Kind.INCOHERENT if coherence < 0.5 and m >= 100 else Kind.CROWDED
        # n²/‖G‖² counts G's eigenvalues that are not small: the directions that the atoms cover.
        coverage = n**2 / float(safe_divisor(gram.flatten() @ gram.flatten())) / min(m, n)
        if coverage < (0.1 if n >= 2 * m and coherence > 0.5 else 0.45):
            return Kind.CROWDED if coherence > 0.9 else Kind.LOPSIDED
        if coherence < 0.5 and min(m, n) >= 100:
            return Kind.INCOHERENT
        return Kind.REDUNDANT if coherence > 0.9 else Kind.ORDINARY


@dataclass(frozen=True)
class SearchBatch:
    """Signals y of norm 1 or 0, and the rules of the search.

    Attributes:
        like: the atoms whose kind counts. Under a mask for each signal, those before the masks.
        owners: the dictionary of each signal.
        rounding: a squared residual that the precision of the caller's data cannot tell from 0.
        floor: the least squared distance of a support's atom from the span of the others.
        kernels: the module that launches the fused kernels, or None to run in PyTorch.
        is_thorough: whether to search, or only to grow a support.
    """

    atoms: Atoms
    like: Atoms
    owners: Tensor
    y: Tensor
    nonnegative: bool
    rounding: float
    floor: float
    max_iter: int
    kernels: ModuleType | None
    is_thorough: bool = True

    @property
    def kind(self) -> Kind:
        return self.like.kind

    @cached_property
    def b(self) -> Tensor:
        """The signals' correlations with the atoms."""
        return self.adjoint(self.y)

    @property
    def norms(self) -> Tensor:
        """The norms that the atoms had, (signals or 1, n)."""
        return self._own(self.atoms.norms)

    def forward(self, x: Tensor) -> Tensor:
        """Ax."""
        return matvec(self._own(self.atoms.rows).mT.squeeze(0), x)

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴy."""
        return matvec(self._own(self.atoms.rows).squeeze(0), y.conj()).conj().resolve_conj()

    def _own(self, tensor: Tensor) -> Tensor:
        return tensor if len(tensor) in (1, len(self.y)) else tensor[self.owners]

    def select(self, rows: Tensor) -> "SearchBatch":
        """These signals, whose numbers must rise."""
        if len(rows) == len(self.y):
            return self
        return copy_with(self, owners=self.owners[rows], y=self.y[rows], b=self.b[rows])

    def without_moves(self) -> "SearchBatch":
        """A batch whose searches end once the support has grown."""
        return copy_with(self, max_iter=0, b=self.b)


#: Makes a batch of atoms and signals, and takes the atoms to be of the kind of any others given.
MakeBatch = Callable[[Atoms, Tensor, Atoms | None], SearchBatch]


class Codes(NamedTuple):
    """Codes x, each with its number of atoms, ‖y − Ax‖², ‖x‖², and whether its search ended."""

    x: Tensor
    size: Tensor
    misfit: Tensor
    energy: Tensor
    finished: Tensor

    @classmethod
    def empty(cls, y: Tensor, n: int) -> "Codes":
        misfit, size = squares(y).sum(1), y.new_zeros(len(y), dtype=torch.long)
        return cls(y.new_zeros(len(y), n), size, misfit, torch.zeros_like(misfit), size == 0)

    @classmethod
    def of(cls, x: Tensor, residual: Tensor, finished: Tensor) -> "Codes":
        return cls(x, (x != 0).sum(1), squares(residual).sum(1), squares(x).sum(1), finished)

    def select(self, rows: Tensor) -> "Codes":
        return Codes(*[part[rows] for part in self])

    def put(self, rows: Tensor, other: "Codes") -> None:
        for own, new in zip(self, other, strict=True):
            own.index_copy_(0, rows, new.to(own))
