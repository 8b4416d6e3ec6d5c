"""What a budget layer carries: for every atom, or only for those on each signal's list.

A layer with `cap` or `per_signal` keeps at most c atoms, so in plain PyTorch it need not store
dense codes. Each signal has a list, to which a layer adds the c + 1 atoms that correlate most with
the residual. That is its only dense product, and the rest of the step sees just the listed atoms.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_iista.layers.base import Layer, State
from torch_iista.operators.listed import ListedAtoms
from torch_iista.problems import Problem
from torch_iista.support import torch_internals
from torch_iista.support.tensors import copy_with

#: Lists that hold more than this share of the atoms are slower than dense products.
_LONGEST = 0.25
#: The most correlations that are held at a time.
_CHUNK = 2**25
#: Among many atoms, groups of this size are ranked first.
_GROUP = 16


@dataclass(frozen=True)
class BudgetState(State):
    #: The x before this one.
    previous: Tensor
    #: The share of the shrinkage that each coefficient still bears.
    u: Tensor
    #: Ax, which the rescaling has computed already.
    prediction: Tensor

    def unit_codes(self, problem: Problem) -> Tensor:
        """x for atoms of unit norm."""
        return self.x * problem.operator.atom_norms


@dataclass(frozen=True)
class ListedState(BudgetState):
    """The state of the atoms on each signal's list, at unit norm. Off it, x = x⁻ = 0 and u = 1.

    So an atom off the list has z = τ·Aᵀ(y − Ax), and a layer that keeps at most c entries can
    need only the c + 1 largest of those: one of them may set θ. It adds them to the list, and then
    follows its rule as if the matrix had no other columns.
    """

    #: (..., places). An atom keeps its place, so earlier lists are the start of this one.
    atoms: Tensor

    @classmethod
    def empty(cls, problem: Problem, steps: list[Layer]) -> Self | None:
        """The state at x = 0, or None if these layers need dense codes for this problem."""
        growth: list[Any] = [layer.list_growth(problem) for layer in steps]
        if None in growth or torch_internals.have_hooks(steps):
            return None
        matrix, y = problem.least_squares_matrix(), problem.y
        if matrix is None or matrix is not problem.operator or matrix.A.ndim != 2:
            return None
        if y.is_complex() or not y.numel() or not torch_internals.has_bags(y.device):
            return None
        if sum(growth) > _LONGEST * matrix.A.shape[1]:
            return None
        x = y.new_zeros(*problem.batch_shape, 0)
        return cls(x, y.new_zeros(*problem.batch_shape, 1), x, x, torch.zeros_like(y), x.long())

    def unit_codes(self, problem: Problem) -> Tensor:
        return self.x

    def lengthened(self, problem: Problem, count: int, nonnegative: bool) -> Self:
        """With the `count` atoms off the list that correlate most with the residual."""
        matrix: Any = problem.operator
        A, scales = matrix.A.detach(), 1 / matrix.row_norms.detach()
        residual = (problem.y - self.prediction).detach().reshape(-1, len(A))
        listed, size = self.atoms.reshape(len(residual), -1), max(_CHUNK // len(scales), 1)
        found = []
        for some, held in zip(residual.split(size), listed.split(size), strict=True):
            sizes = (some @ A).mul_(scales)  # the layer's one dense product
            sizes = (sizes if nonnegative else sizes.abs_()).scatter_(1, held, -math.inf)
            found.append(_largest(sizes, count))
        atoms = torch.cat([self.atoms, torch.cat(found).view(*problem.batch_shape, count)], -1)
        x, previous = pad(self.x, (0, count)), pad(self.previous, (0, count))
        u = pad(self.u, (0, count), value=1.0)
        return replace(self, x=x, previous=previous, u=u, atoms=atoms)

    def narrowed(self, problem: Problem, products: int) -> Problem:
        """The problem with only the listed atoms, for a step that takes this many products."""
        matrix: Any = problem.operator
        return copy_with(problem, operator=ListedAtoms(matrix, self.atoms, products))

    def dense(self, x: Tensor, problem: Problem) -> Tensor:
        """Codes on this list, or on an earlier one, as the problem's dense codes."""
        matrix: Any = problem.operator
        atoms = self.atoms[..., : x.shape[-1]]
        return problem.zeros().scatter_(-1, atoms, x / matrix.row_norms[atoms])


def _largest(sizes: Tensor, count: int) -> Tensor:
    """Where each row's `count` largest are. They lie in the `count` groups with the largest."""
    groups, rest = divmod(sizes.shape[1], _GROUP)
    if rest or groups < 8 * count:
        return sizes.topk(count, sorted=False).indices
    best = sizes.view(-1, _GROUP, groups).amax(1).topk(count, sorted=False).indices
    offsets = groups * torch.arange(_GROUP, device=best.device)
    members = (best[:, None] + offsets[:, None]).flatten(1)
    return members.gather(1, sizes.gather(1, members).topk(count, sorted=False).indices)
