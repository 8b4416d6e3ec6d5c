"""The search in a dictionary that is too large for its G: among a shortlist of atoms."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_iista.search.batch import Atoms, Batch, Codes, largest, squares, where
from torch_iista.search.goal import Best, Goal
from torch_iista.search.linear import conjugate_gradients
from torch_iista.search.measured import Measured
from torch_iista.search.starts import Search
from torch_iista.tensors import nonzero

#: The shortest and the longest shortlist, and the most entries in the atoms that are held at once.
_SHORTEST, _LONGEST, _ENTRIES = 128, 2048, 2**25
_ROUNDS, _MOST_PURSUED = 12, 512
MakeBatch = Callable[[Atoms, Tensor], Batch]


@dataclass(frozen=True)
class Signals:
    """Signals of norm 1 or 0, and an operator whose atoms have about norm 1."""

    operator: Measured
    y: Tensor
    nonnegative: bool
    max_iter: int

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y)

    def select(self, rows: Tensor) -> "Signals":
        return replace(self, operator=self.operator.select(rows), y=self.y[rows])


def search_large(signals: Signals, goal: Goal, seeds: list[Tensor], make: MakeBatch) -> Codes:
    """The best codes that rounds of shortlists find, the first of which holds the seeds' atoms."""
    operator, everyone = signals.operator, where(goal.m >= 0)
    best = Best(goal, signals.y, operator.n)
    longest = min(_LONGEST, operator.n, _ENTRIES // operator.m)
    if goal.nonzeros is not None:
        seeds = [seed * largest(seed.abs(), 2 * goal.limit) for seed in seeds]
        if operator.operator.as_matrix() is not None:
            steps = goal.limit.where(goal.limit <= min(longest, _MOST_PURSUED), 0)
            seeds += [_pursuit(signals, steps, by_gain) for by_gain in (False, True)]
    rows = everyone
    for _ in range(_ROUNDS):
        needed = torch.stack([seed != 0 for seed in seeds]).any(0).sum(1)
        if goal.nonzeros is not None:
            needed = needed.maximum(goal.limit[rows])
        # Lengths are powers of 2, so that signals can share a batch and not depend on it.
        lengths = (2 ** (4.0 * needed).clamp(min=_SHORTEST).log2().ceil()).long().clamp(max=longest)
        lengths = lengths.where((1.5 * needed).clamp(max=operator.n) <= longest, 0)
        improved = torch.zeros_like(rows, dtype=torch.bool)
        for length in lengths.unique().tolist():
            room = _ENTRIES // 8 // (length * (length + operator.m) + operator.n)
            for part in where(lengths == length).split(max(1, room)):
                some, starts = rows[part], [seed[part] for seed in seeds]
                given = signals.select(some), goal.select(some), starts
                if length:
                    improved[part] = best.offer(some, _among(*given, length, make))
                else:
                    best.offer(some, _in_bulk(*given))
        if not len(rows := rows[improved & ~goal.is_exact(best.codes)[rows]]):
            break
        seeds = [best.codes.x[rows]]
    return best.codes


def _among(
    signals: Signals, goal: Goal, seeds: list[Tensor], length: int, make: MakeBatch
) -> Codes:
    """Searches among the seeds' atoms, those most like them, and those most like the residual."""
    operator, x = signals.operator, seeds[0]
    listed = torch.stack([seed != 0 for seed in seeds]).any(0)
    listed |= largest(_likeness(operator, x) * ~listed, (length - listed.sum(1)) // 2)
    r = signals.adjoint(signals.y - signals.forward(x))
    promise = r.real if signals.nonnegative else r.abs()
    chosen = promise.masked_fill(listed, torch.inf).topk(length).indices.sort().values
    batch = make(Atoms(operator.atoms(chosen)), signals.y)
    starts = [seed.gather(1, chosen) * batch.norms for seed in seeds]
    codes = Search(batch, goal).run(starts)
    found = torch.zeros_like(x).scatter(1, chosen, codes.x / nonzero(batch.norms))
    return codes._replace(x=found)


def _likeness(operator: Measured, x: Tensor) -> Tensor:
    """Each atom's largest correlation with one of a code's. Only a swap shows such atoms' worth."""
    likeness, sizes = torch.zeros_like(x.real), x.count_nonzero(1)
    for place, members in enumerate(x.abs().topk(int(sizes.max())).indices.T):
        overlap = operator.adjoint(operator.atoms(members[:, None])[:, 0]).abs()
        likeness = likeness.maximum(overlap * (place < sizes)[:, None])
    return likeness


def _pursuit(signals: Signals, steps: Tensor, by_gain: bool) -> Tensor:
    """Marks the atoms that OMP takes from a whole matrix, or else orthogonal least squares."""
    operator, r = signals.operator, signals.adjoint(signals.y)
    d = lengths = nonzero(operator.squared_lengths())
    taken, basis = torch.zeros_like(r), r.new_zeros(len(r), 0, operator.m)
    for step in range(int(steps.max())):
        scores = squares(r.relu() if signals.nonnegative else r) / (d if by_gain else lengths)
        atom = scores.where((d > 1e-12 * lengths) & (taken == 0), 0).argmax(1, keepdim=True)
        taken.scatter_add_(1, atom, (step < steps)[:, None].to(r.dtype))
        q = operator.atoms(atom)
        for _ in range(2):  # one pass of Gram-Schmidt leaves too much rounding
            q = q - q @ basis.mH @ basis
        q = q / nonzero(torch.linalg.vector_norm(q, dim=2, keepdim=True))
        basis, u = torch.cat([basis, q], 1), signals.adjoint(q[:, 0])
        r, d = r - u * (q[:, 0].conj() * signals.y).sum(1, keepdim=True), d - squares(u)
    return taken


def _in_bulk(signals: Signals, goal: Goal, seeds: list[Tensor]) -> Codes:
    """For supports too large for a shortlist: moves many atoms at once, as if they were apart."""
    best, everyone = Best(goal, signals.y, goal.n), where(goal.m >= 0)
    for seed in seeds:
        best.offer(everyone, _refit(signals, seed, largest(seed.abs(), goal.limit)))
    rows, stride = everyone, (best.codes.size.maximum(goal.limit // 4) // 2).clamp(min=1)
    for _ in range(min(signals.max_iter, 60)):
        part, aim, codes = signals.select(rows), goal.select(rows), best.codes.select(rows)
        r, penalty = part.adjoint(part.y - part.forward(codes.x)), aim.penalty(codes)[:, None]
        gains = squares(r.relu() if signals.nonnegative else r) * (codes.x == 0)
        support = (codes.x != 0) | largest(gains - penalty, stride.minimum(aim.m - codes.size))
        x = _refit(part, codes.x, support).x
        improved = best.offer(rows, _refit(part, x, largest(squares(x) - penalty, aim.limit)))
        stride = stride.where(improved, stride // 8)
        if not len(left := where((stride > 0) & ~goal.is_exact(best.codes)[rows])):
            break
        rows, stride = rows[left], stride[left]
    return best.codes


def _refit(signals: Signals, x: Tensor, support: Tensor) -> Codes:
    """Least squares on a support, from x. A non-negative code loses atoms until it is allowed."""
    rtol = torch.finfo(signals.operator.precision).eps ** 0.75
    while True:
        x = x * support
        change, _ = conjugate_gradients(
            lambda v: signals.adjoint(signals.forward(v)) * support,  # noqa: B023
            signals.adjoint(signals.y - signals.forward(x)) * support,
            rtol,
            steps=100,
        )
        x = x + change
        if not (signals.nonnegative and (x < 0).any()):
            return Codes.of(x, signals.y - signals.forward(x), torch.ones_like(support[:, 0]))
        support = x > 0
