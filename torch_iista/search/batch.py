"""Signals and their atoms, in the units and the precision that the search works in."""

from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from torch_iista.operators.whitening import apply
from torch_iista.tensors import nonzero, norm

#: A move must beat what it replaces by this share, so that rounding cannot make moves cycle.
MARGIN = 1e-9


def squares(tensor: Tensor) -> Tensor:
    return (tensor * tensor.conj()).real


def where(flags: Tensor) -> Tensor:
    """The numbers of the signals whose flag is set."""
    return flags.nonzero().flatten()


def largest(scores: Tensor, count: Tensor) -> Tensor:
    """Marks the `count` largest positive scores of each row."""
    order = scores.argsort(dim=1, descending=True, stable=True)
    is_early = torch.arange(scores.shape[1], device=scores.device) < count[:, None]
    return torch.zeros_like(is_early).scatter(1, order, is_early) & (scores > 0)


class Atoms:
    """One dictionary or several, each with atoms of norm 1 or 0.

    Args:
        rows: the atoms as rows, (n, m) for all signals or (signals, n, m), in double precision.
    """

    def __init__(self, rows: Tensor) -> None:
        self.is_shared, rows = rows.ndim == 2, rows.reshape(-1, *rows.shape[-2:])
        norms = norm(rows, (2,))
        self.rows, self.norms = (rows / nonzero(norms)).contiguous(), norms[..., 0]

    @cached_property
    def gram(self) -> Tensor:
        """G, in which row j holds the correlations of all atoms with atom j."""
        return self.rows @ self.rows.mH

    @property
    def is_incoherent(self) -> bool:
        """Whether the atoms are many and far apart, as those of a random matrix are."""
        return self.is_shared and min(self.rows.shape[1:]) >= 100 and self._coherence < 0.5

    @property
    def has_twins(self) -> bool:
        """Whether some atoms are too alike for a threshold to choose between them."""
        return self._coherence > 0.9

    @cached_property
    def _coherence(self) -> float:
        """The largest correlation between two atoms."""
        overlaps = self.gram.abs()
        overlaps.diagonal(dim1=1, dim2=2).zero_()
        return float(overlaps.max())

    @cached_property
    def spread(self) -> float:
        """The share of the possible directions that the atoms really cover.

        It is 1 for an orthonormal basis or a tight frame, and near 0 for a library of spectra.
        """
        _, n, m = self.rows.shape
        effective_rank = n**2 / nonzero(torch.linalg.matrix_norm(self.gram) ** 2)
        return float(effective_rank.min()) / min(m, n)


@dataclass(frozen=True)
class Batch:
    """Signals y of norm 1 or 0, and the rules of the search.

    Attributes:
        owners: the dictionary of each signal.
        rounding: a squared residual that the precision of the caller's data cannot tell from 0.
        floor: the least squared distance of a support's atom from the span of the others.
        kernels: the module that launches the fused kernels, or None to run in PyTorch.
    """

    atoms: Atoms
    owners: Tensor
    y: Tensor
    nonnegative: bool
    rounding: float
    floor: float
    max_iter: int
    kernels: ModuleType | None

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
        return apply(self._own(self.atoms.rows).mT.squeeze(0), x)

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴy."""
        return apply(self._own(self.atoms.rows).squeeze(0), y.conj()).conj().resolve_conj()

    def _own(self, tensor: Tensor) -> Tensor:
        return tensor if len(tensor) in (1, len(self.y)) else tensor[self.owners]

    def select(self, rows: Tensor) -> "Batch":
        """These signals, whose numbers must rise."""
        if len(rows) == len(self.y):
            return self
        part = replace(self, owners=self.owners[rows], y=self.y[rows])
        if "b" in vars(self):
            vars(part)["b"] = self.b[rows]
        return part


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
