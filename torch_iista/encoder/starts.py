"""Searching from several starts, and keeping each signal's best code."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torch_iista.encoder.batch import Codes, Kind, SearchBatch, squares, where
from torch_iista.encoder.exhaustive import affordable_size, best_supports
from torch_iista.encoder.goal import Best, Goal
from torch_iista.encoder.lasso import rough_lasso
from torch_iista.encoder.moves import grow, search
from torch_iista.encoder.pairs import with_a_new_pair
from torch_iista.support.tensors import safe_divisor

#: Gives the layer's codes for the signals with these numbers.
Rough = Callable[[Tensor], Tensor]

#: Signals of at most this length may well be patches of a picture.
_PATCH = 150
#: The clusters that give way to a pair: around which of the weakest atoms, and how large.
_CLUSTERS = ((0, 3), (0, 2), (1, 2), (2, 3), (3, 2))
_MOST_RUNGS, _MOST_PAIRED_ATOMS = 60, 64
_RUNNERS_UP = 6


class Search:
    """The search for one batch. Each stage tries more starts, and `best` keeps what they find."""

    def __init__(self, batch: SearchBatch, goal: Goal) -> None:
        self.batch, self.goal = batch, goal
        self.everyone = torch.arange(len(batch.y), device=batch.y.device)

    @cached_property
    def best(self) -> Best:
        return Best(self.goal, self.batch.y, self.batch.b.shape[1])

    def run(self, starts: list[Tensor], rough: Rough | None = None) -> Codes:
        """Tries the given codes as starts, and then those that suit the goal and the atoms."""
        if not self.batch.is_thorough:
            return self._in_one_pass(starts)
        most = int(self.goal.limit.max())
        tried = min(most, affordable_size(self.batch, int(self.goal.m.max())))
        if tried < most:
            self._from_starts(starts, rough)
        if tried == most or tried > 1:  # any start finds the best single atom
            self._exhaustively(tried)
        return self.best.codes

    def _from_starts(self, starts: list[Tensor], rough: Rough | None) -> None:
        goal, rows, kind = self.goal, self.everyone, self.batch.kind
        # Among atoms that are alike, the ladder goes first: it bounds the work on a poor start.
        climbs_first = not (goal.is_told or kind.suits_the_layer)
        if climbs_first:
            self._climb(rows)
        for start in starts:
            self._settle(rows, start)
        if goal.is_told:
            rows = self._open(self._greedily())
        if rough and len(rows):
            self._settle(rows, rough(rows), is_fitted=True)
            if kind is Kind.INCOHERENT:  # the layer either finds the code or leaves much of y
                rows = rows[self.best.codes.misfit[rows] > 0.1]
        if not len(rows := self._open(rows)):
            return

        if not goal.is_told:
            if not climbs_first:
                self._climb(rows)
            self._from_lasso(rows, (1.0, 0.0 if self.batch.nonnegative else 0.1))
        elif kind.misleads_pursuit:
            untold = Search(self.batch.select(rows), goal.select(rows).untold())
            self._settle(rows, untold.run([]).x)
            for count in (1, 4):
                self._without(rows, self.best.codes.x[rows], count)
            if self.batch.y.is_complex():  # these starts would slow the real kernels too much
                self._from_runners_up(self._open(rows))
        else:
            self._from_lasso(rows, (2.0,))
        if kind.misleads_pursuit or kind is Kind.REDUNDANT:
            self._from_pairs(rows)

    def _in_one_pass(self, starts: list[Tensor]) -> Codes:
        limit, penalty = self.goal.limit, self.goal.price
        if not starts:
            return grow(self.batch, limit, penalty)
        for start in (None, *[start != 0 for start in starts]):
            self.best.offer(self.everyone, grow(self.batch, limit, penalty, start))
        return self.best.codes

    def _exhaustively(self, most: int) -> None:
        goal, best = self.goal, self.best.codes
        for size in range(1, most + 1):
            is_final = goal.is_exact(best) & (best.size <= size)
            if len(rows := where((goal.limit >= size) & ~is_final)):
                support = best_supports(self.batch.select(rows), size)
                rounding = torch.full_like(self.best.cost[rows], goal.rounding)
                self._attempt(rows, support.sum(1), rounding, support)

    def _attempt(
        self,
        rows: Tensor,
        limit: Tensor,
        penalty: Tensor,
        start: Tensor | None = None,
        favour: Tensor | None = None,
    ) -> Codes:
        codes = search(self.batch.select(rows), limit, penalty, start, favour)
        self.best.offer(rows, codes)
        return codes

    def _settle(self, rows: Tensor, start: Tensor, is_fitted: bool = False) -> None:
        """Searches from these codes. The better of them and the best so far sets the penalty."""
        goal, batch = self.goal.select(rows), self.batch.select(rows)
        limit, penalty = goal.limit, self.goal.penalty(self.best.codes)[rows]
        if not goal.is_told:
            own = Codes.of(start, batch.y - batch.forward(start), rows >= 0)
            is_worse, size = self.best.cost[rows] < goal.cost(own), self.best.codes.size[rows]
            penalty = penalty.where(is_worse, goal.penalty(own))
            limit = limit.minimum((2 * size + 32).where(is_worse, 2 * own.size + 8))
        if batch.kind is Kind.INCOHERENT and is_fitted:  # spares adding what would be dropped
            start = squares(start) > penalty[:, None]
        codes = self._attempt(rows, limit, penalty, start != 0)
        # A much better fit shows that the noise is lower than was thought, and so is the penalty.
        has_fallen = (2 * goal.penalty(codes) < penalty) & ~goal.is_exact(codes)
        is_best = goal.cost(codes) <= self.best.cost[rows]
        if len(again := where(has_fallen & is_best)):
            self._settle(rows[again], codes.x[again])

    def _open(self, rows: Tensor) -> Tensor:
        """These signals, less those with an exact fit that a sparser one is unlikely to beat."""
        codes = self.best.codes
        is_unique = (codes.size <= 1) | ((codes.size > 32) & (2 * codes.size <= self.goal.m))
        is_final = (self.goal.is_exact(codes) & is_unique) | (self.goal.limit == 0)
        return rows[~is_final[rows]]

    def _greedily(self) -> Tensor:
        """Starts from no atoms. Returns the signals that deserve the costlier starts as well."""
        goal, batch, kind, rows = self.goal, self.batch, self.batch.kind, self.everyone
        limit, penalty = goal.limit, goal.penalty(self.best.codes)
        first = self._attempt(rows, limit, penalty)
        if goal.nonzeros is None and kind is Kind.INCOHERENT:
            return where(3 * first.size > goal.m)  # a pursuit that goes astray takes many atoms

        evenly = torch.ones_like(batch.norms[:1])
        if goal.nonzeros is not None:
            self._match_omp(evenly)
            weights = (batch.norms / safe_divisor(batch.norms.amax(1, keepdim=True))) ** 2
            if ((weights > 0) & (weights < 1 - 1e-5)).any():  # OMP on the atoms as they came
                self._match_omp(weights)
        second = self._without(rows, first.x, 2)
        if kind.misleads_pursuit:
            return rows
        if kind is Kind.REDUNDANT and batch.y.shape[1] <= _PATCH:
            # Patches come by the million, and other starts gain little unless the noise is low.
            return rows[:0] if goal.noise is None else where(penalty < 2e-4)
        return where((first.misfit - second.misfit).abs() > 1e-6 * first.misfit + goal.rounding)

    def _without(self, rows: Tensor, x: Tensor, count: int) -> Codes:
        """Starts without the strongest atoms of x, since the first choices shape all the others."""
        sizes, favour = x.abs(), torch.ones_like(x.real)
        for _ in range(count):  # for so few, this is quicker than `topk`
            strongest = sizes.argmax(1, keepdim=True)
            sizes, favour = sizes.scatter_(1, strongest, 0), favour.scatter_(1, strongest, 0)
        limit, penalty = self.goal.limit[rows], self.goal.penalty(self.best.codes)[rows]
        return self._attempt(rows, limit, penalty, favour=favour)

    def _from_runners_up(self, rows: Tensor) -> None:
        """Starts from single atoms that match the signal well, but are not in its best code."""
        matches = self.batch.b[rows].abs() * (self.best.codes.x[rows] == 0)
        nothing = torch.zeros_like(matches, dtype=torch.bool)
        for atom in matches.topk(min(_RUNNERS_UP, matches.shape[1])).indices.T if len(rows) else ():
            limit, penalty = self.goal.limit[rows], self.goal.penalty(self.best.codes)[rows]
            self._attempt(
                rows, limit, penalty, nothing.scatter(1, atom[:, None], limit[:, None] > 0)
            )

    def _match_omp(self, favour: Tensor) -> None:
        """Sees that no signal is fitted worse than by OMP."""
        limit, penalty = self.goal.limit, self.goal.penalty(self.best.codes)
        omp = search(self.batch.without_moves(), limit, penalty, favour=favour)
        if len(rows := where(self.goal.cost(omp) < self.best.cost * (1 - 1e-9))):
            own = favour if len(favour) == 1 else favour[rows]
            self._attempt(rows, limit[rows], penalty[rows], favour=own)

    def _climb(self, rows: Tensor) -> None:
        """Lowers the penalty rung by rung from no atoms, until more atoms only fit the noise."""
        codes = Codes.empty(self.batch.y[rows], self.batch.b.shape[1])
        penalty = 3 * self.goal.select(rows).penalty(codes)
        for _ in range(_MOST_RUNGS):
            goal = self.goal.select(rows)
            penalty = (penalty / 3).minimum(goal.penalty(codes)).clamp(min=goal.rounding)
            limit = goal.limit.minimum(codes.size + codes.size // 2 + 6)
            codes = self._attempt(rows, limit, penalty, codes.x != 0)
            is_over = 2 * codes.size > 3 * self.best.codes.size[rows] + 10
            is_over |= goal.is_exact(codes) | (codes.size >= goal.limit)
            is_over |= penalty <= goal.rounding
            if len(over := where(is_over)):  # the way back down may end on a better support
                self._settle(rows[over], codes.x[over])
            if not len(left := where(~is_over)):
                break
            rows, codes, penalty = rows[left], codes.select(left), penalty[left]

    def _from_lasso(self, rows: Tensor, levels: tuple[float, ...]) -> None:
        """Starts from the Lasso, which weighs all atoms at once and so errs in other ways.

        Its λ is each of the `levels` in turn, times the noise level that the best code shows.
        """
        for level in levels:
            if not len(rows := self._open(rows)):
                break
            goal, batch, best = self.goal.select(rows), self.batch.select(rows), self.best.codes
            noise = self.goal.variance(best)[rows].sqrt().clamp(min=1e-6)
            limit = (3 * best.size[rows] + 32).minimum(goal.m)
            self._settle(rows, rough_lasso(batch, level * noise, limit))

    def _from_pairs(self, rows: Tensor) -> None:
        for rank, leaving in _CLUSTERS:
            best = self.best.codes
            has_cluster = (best.size >= max(leaving, rank + 1)) & (best.size <= _MOST_PAIRED_ATOMS)
            some = self._open(rows[has_cluster[rows]])
            for part in some.split(max(1, 2**17 // best.x.shape[1])) if len(some) else ():
                x = best.x[part]
                start = with_a_new_pair(self.batch.select(part), x, rank, leaving)
                if len(new := where((start != (x != 0)).any(1))):
                    part, limit = part[new], self.goal.limit.minimum(best.size + 2)
                    self._attempt(part, limit[part], self.goal.penalty(best)[part], start[new])
