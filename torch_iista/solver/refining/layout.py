"""A problem as the search sees it: real numbers, unit atoms, and entries sorted into groups.

One *search* finds the support of the T signals that share it. With M real measurements, and G
groups of d real entries, atoms are rows (searches, T, G·d, M) and codes are (searches, T, G·d).
Short groups are padded with atoms of 0.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from torch_iista.operators import Matrix
from torch_iista.problems import Problem
from torch_iista.prox import GroupSparsity, Prox
from torch_iista.solver.refining.losses import dispersion, in_double, price_of, slopes_and_bends
from torch_iista.support.tensors import narrowed, norm, real_parts, safe_divisor, widened


@dataclass(frozen=True)
class Searches:
    #: Where searches or signals share their atoms, that dimension has length 1.
    atoms: Tensor
    #: The real entries that each group has in one signal, without padding.
    sizes: Tensor
    #: The deviance that each group must save.
    prices: Tensor
    #: The number of each signal in the problem's flattened batch, (searches, T).
    signals: Tensor
    #: For least squares, y in units of its known noise, or else of its rms. None for other losses.
    y: Tensor | None
    #: The dispersion of each search is at least this, as rounding or the known noise makes it.
    least: Tensor
    problem: Problem
    nonnegative: bool

    @property
    def width(self) -> int:
        return self.atoms.shape[2] // len(self.sizes)

    @property
    def estimates_noise(self) -> bool:
        return not (self.problem.knows_noise or self.problem.expects_misfit)

    def select(self, rows: Tensor) -> Self:
        atoms = self.atoms if len(self.atoms) == 1 else self.atoms[rows]
        y = None if self.y is None else self.y[rows]
        return replace(self, atoms=atoms, signals=self.signals[rows], y=y, least=self.least[rows])

    def columns_of(self, groups: Tensor) -> Tensor:
        """The numbers of their entries, one group after another in the last dimension."""
        within = torch.arange(self.width, device=groups.device)
        return (groups[..., None] * self.width + within).flatten(-2)

    def energies(self, x: Tensor) -> Tensor:
        """Each group's sum of squares."""
        return x.unflatten(2, (-1, self.width)).square().sum((1, 3))

    def values(self, prediction: Tensor) -> Tensor:
        """Twice the loss of each signal."""
        if self.y is not None:
            return (prediction - self.y).square().sum(-1)
        part, given = self._for_the_loss(prediction)
        return 2 * widened(part.loss_values(given)).view(self.signals.shape)

    def derivatives(self, prediction: Tensor) -> tuple[Tensor, Tensor]:
        """The loss's first and second, in each number of the prediction. They broadcast to it."""
        if self.y is not None:
            return prediction - self.y, prediction.new_ones(1, 1, prediction.shape[-1])
        found = slopes_and_bends(*self._for_the_loss(prediction))
        slopes, bends = (_real(widened(each).flatten(1)).view_as(prediction) for each in found)
        return slopes, bends

    def dispersion(self, slopes: Tensor, bends: Tensor, entries: Tensor) -> Tensor:
        """For each search, whose codes have so many entries each."""
        if self.problem.knows_noise:
            return self.least
        sums = (each.sum((1, 2)) for each in (slopes.square(), bends.expand_as(slopes)))
        found = dispersion(self.problem, next(sums), next(sums), entries / slopes.shape[-1])
        return found.maximum(self.least)

    def _for_the_loss(self, prediction: Tensor) -> tuple[Problem, Tensor]:
        part = self.problem.select(self.signals.flatten().to(self.problem.y.device))
        given = torch.complex(*prediction.chunk(2, -1)) if part.y.is_complex() else prediction
        return part, narrowed(given, part.y).view(part.y.shape)


class Layout:
    """Turns a problem and its codes into `Searches`, and the codes back."""

    def __init__(self, problem: Problem, prox: Prox, matrix: Tensor) -> None:
        self.problem, self.prox, self.like = in_double(problem), prox, problem.zeros()
        self.matrix, batch, code = matrix, problem.batch_shape, problem.operator.code_shape
        device, n = widened(matrix[..., :0]).device, math.prod(code)
        entries, signals = (torch.arange(each, device=device) for each in (n, math.prod(batch)))
        groups, teams = [entries[:, None]], [signals[:, None]]
        if isinstance(prox, GroupSparsity) and prox.couples_signals(len(code)):
            teams = _grouped(teams[0].view(batch), prox.groups, prox.dim + len(code))
        elif isinstance(prox, GroupSparsity):
            groups = _grouped(entries.view(code), prox.groups, prox.dim)
        if self.like.is_complex():
            groups, n = [torch.cat([each, each + n], 1) for each in groups], 2 * n
        width = max(each.shape[1] for each in groups)
        padded = [functional.pad(each, (0, width - each.shape[1]), value=n) for each in groups]
        #: Each group's real entries in a flat code. Padding points just past its end.
        self.columns = torch.cat(padded)
        self.sizes, self.teams = (self.columns < n).sum(1).double(), teams
        self.rounding = torch.finfo(problem.y.dtype).eps

    def parts(self, widest: int, at_once: int, among: Tensor | None = None) -> Iterator["Part"]:
        """Batches of searches, whose tensors hold about `at_once` numbers for codes this wide."""
        for teams in self.teams:
            teams = teams if among is None else teams[among.to(teams.device)[teams].any(1)]
            rows = self.matrix.shape[-2] if self.matrix.ndim > 2 else 0
            each = teams.shape[1] * self.columns.numel() * (widest + 8 + rows)
            for signals in teams.split(max(1, at_once // each)) if len(teams) else ():
                yield self._part(signals)

    def _unit_atoms(self, A: Tensor) -> tuple[Tensor, Tensor]:
        A = widened(A)[(None,) * (4 - A.ndim)]
        if self.problem.y.is_complex():
            A = A.to(torch.complex128)
            A = real_parts(torch.cat([A, 1j * A], -1) if self.like.is_complex() else A, -2)
        atoms = functional.pad(A, (0, 1)).mT[:, :, self.columns.flatten()]
        norms = safe_divisor(norm(atoms, (-1,)))
        return atoms / norms, norms[..., 0]

    @cached_property
    def _shared_atoms(self) -> tuple[Tensor, Tensor]:
        return self._unit_atoms(self.matrix)

    def _part(self, signals: Tensor) -> "Part":
        problem, A, batch = self.problem, self.matrix, self.problem.batch_shape
        if A.ndim == 2:
            atoms, norms = self._shared_atoms
        else:
            owners = torch.arange(A.shape[:-2].numel(), device=signals.device).view(A.shape[:-2])
            atoms, norms = self._unit_atoms(A.flatten(0, -3)[owners.expand(batch).take(signals)])
        y = _real(widened(problem.y).reshape(math.prod(batch), -1)[signals])
        unit = safe_divisor(norm(y, (1, 2))) / math.sqrt(y[0].numel())
        least = torch.full_like(unit[:, 0, 0], (4 * self.rounding) ** 2)
        if problem.knows_noise:
            sigma = widened(problem.noise).take(signals)[..., None]  # type: ignore[arg-type]
            sigma = sigma / math.sqrt(1 + problem.y.is_complex())
            unit, least = sigma.maximum(4 * self.rounding * unit), torch.ones_like(least)
        elif not problem.is_least_squares:
            unit, least = torch.ones_like(unit), least * problem.curvature * unit[:, 0, 0] ** 2
        target = y / unit if problem.is_least_squares else None
        prices = price_of(self.sizes * y.shape[1], len(self.sizes), y.shape[2])
        rest = signals, target, least, problem, self.prox.needs_real_codes
        searches = Searches(atoms, self.sizes, prices, *rest)
        return Part(searches, self.columns.flatten(), unit / norms)

    def flat(self, x: Tensor) -> Tensor:
        """Codes as real rows, with one more entry for the padding."""
        rows = widened(x).reshape(-1, self.like.shape[len(self.problem.batch_shape) :].numel())
        return functional.pad(_real(rows).nan_to_num(0, 0, 0), (0, 1))

    def shaped(self, flat: Tensor) -> Tensor:
        x = torch.complex(*flat[:, :-1].chunk(2, 1)) if self.like.is_complex() else flat[:, :-1]
        return narrowed(x, self.like).reshape(self.like.shape)


@dataclass(frozen=True)
class Part:
    searches: Searches
    columns: Tensor
    #: What an entry of 1 in a search stands for.
    units: Tensor

    def taken_from(self, flat: Tensor) -> Tensor:
        return flat[self.searches.signals][..., self.columns] / self.units

    def put_into(self, flat: Tensor, x: Tensor) -> None:
        flat[self.searches.signals[..., None], self.columns] = x * self.units


def as_dense(problem: Problem, most_atoms: int, most_entries: int) -> Matrix | None:
    """A as (m, n), or with the batch's shape before that. None if it is too large to read."""
    A = problem.operator
    if isinstance(matrix := A.as_matrix(), Matrix):
        return matrix if matrix.A.shape[-2:].numel() <= most_entries else None
    zeros = problem.zeros()
    n, first = math.prod(A.code_shape), torch.zeros(1, dtype=torch.long, device=zeros.device)
    is_shared = A.can_select and A.select(first) is A
    if (
        n > most_atoms
        or n * (problem.signal_numel if is_shared else problem.y.numel()) > most_entries
    ):
        return None
    singles = torch.eye(n, dtype=zeros.dtype, device=zeros.device).view(n, *A.code_shape)
    if is_shared:
        return Matrix(torch.cat([A(some).flatten(1) for some in singles.split(256)]).T)
    columns = [A(zeros + one).flatten(len(problem.batch_shape)) for one in singles]
    return Matrix(torch.stack(columns, -1))


def widest_of(problem: Problem, x: Tensor) -> int:
    """The most real numbers that are not 0 in any one code."""
    return int((x != 0).sum(problem.code_dims).max()) * (1 + x.is_complex())


def _grouped(numbers: Tensor, groups: int | tuple[int, ...], dim: int) -> list[Tensor]:
    """The numbers that each group holds, as the rows of one tensor for each size of group."""
    lines = numbers.movedim(dim, -1).reshape(-1, numbers.shape[dim])
    if isinstance(groups, int):
        return [lines.reshape(-1, groups)]
    labels = torch.tensor(groups, device=numbers.device)
    sizes, order = labels.bincount()[labels], labels.argsort(stable=True)
    return [
        lines[:, order[sizes[order] == size]].reshape(-1, size) for size in sizes.unique().tolist()
    ]


def _real(rows: Tensor) -> Tensor:
    return real_parts(rows) if rows.is_complex() else rows
