"""Searching from several starts, and keeping each signal's best code."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_iista.search.batch import Batch, Codes, largest, where
from torch_iista.search.goal import Best, Goal
from torch_iista.search.lasso import has_kernel, lasso
from torch_iista.search.moves import search

#: Gives the layer's codes for the signals with these numbers.
Rough = Callable[[Tensor], Tensor]

#: Atoms that cover less than this share of the directions are crowded, and mislead greedy starts.
_CROWDED = 0.45
#: The Lasso's λ in each of its starts, as multiples of the noise level that the best code shows.
_LASSO_LEVELS = (1.0, 0.25, 0.03)
_MOST_RUNGS = 60


class Search:
    """The search for one batch. Each stage tries more starts, and `best` keeps what they find."""

    def __init__(self, batch: Batch, goal: Goal) -> None:
        self.batch, self.goal = batch, goal
        self.best = Best(goal, batch.y, batch.b.shape[1])
        self.everyone = torch.arange(len(batch.y), device=batch.y.device)

    def run(self, starts: list[Tensor], rough: Rough | None = None) -> Codes:
        """Tries the given codes as starts, and then those that suit the goal and the atoms."""
        goal, rows, atoms = self.goal, self.everyone, self.batch.atoms
        for start in starts:
            self._settle(rows, start)
        if goal.is_told:
            rows = where(self._greedily())
        if rough and len(rows):
            self._settle(rows, rough(rows))
            if atoms.is_incoherent:  # where the layer either finds the code or leaves much of y
                rows = rows[self.best.codes.misfit[rows] > 0.1]
        if not goal.is_told:
            self._climb(self._open(rows), from_best=False)
        self._from_lasso(rows)
        if not goal.is_told:
            self._climb(rows[~goal.is_exact(self.best.codes)[rows]], from_best=True)
        return self.best.codes

    def _open(self, rows: Tensor) -> Tensor:
        """These signals, less those with an exact fit that a sparser one is unlikely to beat."""
        codes = self.best.codes
        is_unique = (codes.size <= 1) | ((codes.size > 32) & (2 * codes.size <= self.goal.m))
        return rows[~(self.goal.is_exact(codes) & is_unique)[rows]]

    def _attempt(
        self,
        rows: Tensor,
        limit: Tensor,
        penalty: Tensor,
        start: Tensor | None = None,
        favour: Tensor | None = None,
    ) -> tuple[Codes, Tensor]:
        codes = search(self.batch.select(rows), limit, penalty, start, favour)
        return codes, self.best.offer(rows, codes)

    def _greedily(self) -> Tensor:
        """Starts from no atoms. Returns which signals deserve the costlier starts as well."""
        goal, batch, rows = self.goal, self.batch, self.everyone
        limit, penalty = goal.limit, goal.penalty(self.best.codes)
        first, _ = self._attempt(rows, limit, penalty)
        if goal.nonzeros is None and batch.atoms.is_incoherent:
            return 3 * first.size > goal.m  # a pursuit that goes astray takes many atoms
        # OMP is a start, so that no signal is fitted worse than by it, be its atoms scaled or not.
        norms = batch.norms / batch.norms.amax(1, keepdim=True).clamp(min=1e-300)
        second, _ = self._attempt(rows, limit, penalty, favour=torch.ones_like(norms[:1]))
        if goal.nonzeros is not None and ((norms > 0) & (norms < 0.999)).any():
            self._attempt(rows, limit, penalty, favour=norms**2)
        if not batch.atoms.is_shared or batch.atoms.spread < _CROWDED:
            return torch.ones_like(first.finished)
        if batch.atoms.has_twins:  # as image patches have, where other starts gain little
            return torch.full_like(first.finished, goal.nonzeros is None)
        return (first.misfit - second.misfit).abs() > 1e-6 * first.misfit + goal.rounding

    def _settle(self, rows: Tensor, start: Tensor) -> Tensor:
        """Searches from these codes. Returns which signals it improved."""
        goal, batch = self.goal.select(rows), self.batch.select(rows)
        penalty = goal.penalty(self.best.codes.select(rows))
        if not goal.is_told:
            own = Codes.of(start, batch.y - batch.forward(start), rows >= 0)
            penalty = penalty.where(self.best.cost[rows] < goal.cost(own), goal.penalty(own))
        limit = goal.limit if goal.is_told else goal.limit.minimum(2 * own.size + 8)
        return self._attempt(rows, limit, penalty, start != 0)[1]

    def _climb(self, rows: Tensor, from_best: bool) -> None:
        """Lowers the penalty rung by rung, until more atoms only fit noise."""
        empty = Codes.empty(self.batch.y[rows], self.batch.b.shape[1])
        codes = self.best.codes.select(rows) if from_best else empty
        penalty = 3 * self.goal.select(rows).penalty(codes)
        for _ in range(_MOST_RUNGS):
            if not len(rows):
                break
            goal = self.goal.select(rows)
            penalty = (penalty / 3).minimum(goal.penalty(codes)).clamp(min=goal.rounding)
            limit = goal.limit.minimum(codes.size + codes.size // 2 + 6)
            codes, _ = self._attempt(rows, limit, penalty, codes.x != 0)
            is_over = 2 * codes.size > 3 * self.best.codes.size[rows] + 10
            is_over |= (
                goal.is_exact(codes) | (codes.size >= goal.limit) | (penalty <= goal.rounding)
            )
            if len(over := where(is_over)):  # on the way down, a better support may be left
                ended = goal.select(over)
                price = ended.penalty(self.best.codes.select(rows[over]))
                self._attempt(
                    rows[over], ended.limit.minimum(limit[over]), price, codes.x[over] != 0
                )
            left = where(~is_over)
            rows, codes, penalty = rows[left], codes.select(left), penalty[left]

    def _from_lasso(self, rows: Tensor) -> None:
        """The Lasso weighs all atoms at once, so it is not misled as a greedy choice is."""
        levels = (*_LASSO_LEVELS, 0.0) if self.batch.nonnegative else _LASSO_LEVELS
        for level in levels:
            if not len(rows := self._open(rows)):
                break
            codes = self.best.codes
            goal, batch, codes = self.goal.select(rows), self.batch.select(rows), codes.select(rows)
            noise = goal.variance(codes).sqrt().clamp(min=1e-6)
            lam = (level * noise)[:, None].expand(batch.b.shape)
            limit = (4 * codes.size + 32).minimum(goal.m)
            if has_kernel(batch):
                x = batch.kernels.lasso(batch, lam, limit)
            else:
                x = lasso(batch, lam, 1e-6).x
                x = x * largest(x.abs(), limit)
            self._settle(rows, x)
