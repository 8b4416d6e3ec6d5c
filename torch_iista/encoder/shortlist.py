"""The search in a dictionary that is too large for its G: among a shortlist of atoms."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_iista.encoder.batch import Atoms, Codes, MakeBatch, largest, squares, where
from torch_iista.encoder.goal import Best, Goal
from torch_iista.encoder.linear import refit
from torch_iista.encoder.measured import Measured
from torch_iista.encoder.starts import Search
from torch_iista.support.tensors import matvec, safe_divisor

#: The shortest and the longest shortlist, and the most entries in the atoms that are held at once.
_SHORTEST, _LONGEST, _ENTRIES = 128, 2048, 2**25
#: The most rounds, and the multiply-adds in a shortlist's G that are too few to matter.
_ROUNDS, _WORK = 12, 2**27


@dataclass(frozen=True)
class UnitSignals:
    """Signals of norm 1 or 0, and an operator whose atoms have about norm 1."""

    operator: Measured
    y: Tensor
    nonnegative: bool
    max_iter: int
    #: Some atoms that are of the kind of all, if any are known.
    like: Atoms | None = None

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y)

    def select(self, rows: Tensor) -> "UnitSignals":
        return replace(self, operator=self.operator.select(rows), y=self.y[rows])


def search_large(
    signals: UnitSignals, goal: Goal, seeds: list[Tensor], make: MakeBatch
) -> tuple[Codes, Tensor]:
    """The best codes that rounds of shortlists find, the first of which holds the seeds' atoms.

    Also says which codes were too large for them. Atoms that are far apart need no shortlist.
    """
    operator, rows = signals.operator, where(goal.m >= 0)
    best, are_alike, fallback = Best(goal, signals.y, operator.n), _are_alike(signals), None
    longest = torch.full_like(goal.m, min(_LONGEST, operator.n, _ENTRIES // operator.m))
    if operator.operator.as_matrix() is None:  # among distinct atoms, a long list is not worth it
        longest = longest.where(are_alike, longest.clamp(max=int((_WORK / operator.m) ** 0.5)))
    if goal.nonzeros is not None:
        seeds = [seed * largest(seed.abs(), 2 * goal.limit) for seed in seeds]
    else:  # the layer's code for atoms that are alike has many wrong ones, which are slow to drop
        is_misleading = are_alike & (_lengths(seeds, goal, longest) > _SHORTEST)
        fallback = Codes.of(seeds[0], signals.y - signals.forward(seeds[0]), rows >= 0)
        seeds = [seeds[0] * ~is_misleading[:, None], *seeds[1:]]
    is_crowded = torch.zeros_like(are_alike)
    for _ in range(_ROUNDS):
        lengths, former = _lengths(seeds, goal.select(rows), longest[rows]), best.codes.size.clone()
        is_crowded[rows] = (lengths == 0) & are_alike[rows]
        improved = torch.zeros_like(rows, dtype=torch.bool)
        for length in lengths.unique().tolist():
            room = _ENTRIES // 8 // (length * (length + operator.m) + operator.n)
            for part in where(lengths == length).split(max(1, room)):
                some, starts = rows[part], [seed[part] for seed in seeds]
                given = signals.select(some), goal.select(some), starts
                codes = _among(*given, length, make) if length else _in_bulk(*given)
                is_new = ((codes.x != 0) != (starts[0] != 0)).any(1)
                improved[part] = best.offer(some, codes) & is_new & (length > 0)
        if not len(rows := rows[improved & ~goal.is_exact(best.codes)[rows]]):
            break
        seeds = [best.codes.x[rows]]
    is_crowded[rows] |= (best.codes.size > former)[rows]  # the rounds ran out as they grew
    if fallback and len(rows := where(goal.cost(fallback) < best.cost - 1e-6 * best.cost.abs())):
        x = fallback.x[rows]
        is_crowded[rows] |= (
            best.offer(rows, _refit(signals.select(rows), x, x != 0)) & is_misleading[rows]
        )
    return best.codes, is_crowded


def _lengths(seeds: list[Tensor], goal: Goal, longest: Tensor) -> Tensor:
    """Each signal's length of shortlist, or 0 if it needs too many atoms for one.

    Lengths are powers of 2, so that signals can share a batch and yet not depend on it.
    """
    needed = torch.stack([seed != 0 for seed in seeds]).any(0).sum(1)
    needed = needed if goal.nonzeros is None else needed.maximum(goal.limit)
    lengths = (2 ** (4.0 * needed).clamp(min=_SHORTEST).log2().ceil()).long().minimum(longest)
    return lengths.where((1.5 * needed).clamp(max=goal.n) <= longest, 0)


def _are_alike(signals: UnitSignals) -> Tensor:
    """Whether any of the atoms that are most like a signal has another that is much like it."""
    r, are_alike = signals.adjoint(signals.y).abs(), signals.y.new_zeros(len(signals.y)) != 0
    for atom in r.topk(min(3, r.shape[1])).indices.T[..., None]:
        overlaps = signals.adjoint(signals.operator.atoms(atom)[:, 0]).abs()
        are_alike |= overlaps.scatter(1, atom, 0).amax(1) > 0.5 * overlaps.gather(1, atom)[:, 0]
    return are_alike


def _among(
    signals: UnitSignals, goal: Goal, seeds: list[Tensor], length: int, make: MakeBatch
) -> Codes:
    """Searches among the seeds' atoms, those most like them, and those most like the residual."""
    operator, x = signals.operator, seeds[0]
    listed = torch.stack([seed != 0 for seed in seeds]).any(0)
    listed |= largest(_likeness(operator, x) * ~listed, (length - listed.sum(1)) // 2)
    r = signals.adjoint(signals.y - signals.forward(x))
    promise = r.real if signals.nonnegative else r.abs()
    chosen = promise.masked_fill(listed, torch.inf).topk(length).indices.sort().values
    batch = make(Atoms(operator.atoms(chosen)), signals.y, signals.like)
    starts = [seed.gather(1, chosen) * batch.norms for seed in seeds]
    search = Search(batch, goal)
    codes = search.run(starts) if goal.is_told else search.run(starts[1:], starts[0].__getitem__)
    found = torch.zeros_like(x).scatter(1, chosen, codes.x / safe_divisor(batch.norms))
    return codes._replace(x=found)


def _likeness(operator: Measured, x: Tensor) -> Tensor:
    """Each atom's largest correlation with one of a code's. Only a swap shows such atoms' worth."""
    likeness, sizes = torch.zeros_like(x.real), x.count_nonzero(1)
    for place, members in enumerate(x.abs().topk(int(sizes.max())).indices.T):
        overlap = operator.adjoint(operator.atoms(members[:, None])[:, 0]).abs()
        likeness = likeness.maximum(overlap * (place < sizes)[:, None])
    return likeness


def pursue(signals: UnitSignals, steps: Tensor, by_gain: bool) -> Tensor:
    """The codes of OMP on a whole matrix, or else those of orthogonal least squares."""
    operator, r = signals.operator, signals.adjoint(signals.y)
    d = lengths = safe_divisor(operator.squared_lengths()).expand(r.shape)
    basis, taken = r.new_zeros(len(r), 0, operator.m), steps.new_zeros(len(r), 0)
    for _ in range(int(steps.max())):
        scores = squares(r.relu() if signals.nonnegative else r) / (d if by_gain else lengths)
        atom = scores.where(d > 1e-12 * lengths, 0).max(1, keepdim=True).indices
        q, taken = operator.atoms(atom), torch.cat([taken, atom], 1)
        for _ in range(2):  # one pass of Gram-Schmidt leaves too much rounding
            q = q - q @ basis.mH @ basis
        q = q / safe_divisor(torch.linalg.vector_norm(q, dim=2, keepdim=True))
        basis, u = torch.cat([basis, q], 1), signals.adjoint(q[:, 0])
        r, d = r - u * (q[:, 0].conj() * signals.y).sum(1, keepdim=True), d - squares(u)
    is_used = torch.arange(taken.shape[1], device=r.device) < steps[:, None]
    inverse = torch.linalg.pinv((operator.atoms(taken) * is_used[..., None]).mT)
    return torch.zeros_like(r).scatter_add(1, taken, matvec(inverse, signals.y) * is_used)


def _in_bulk(signals: UnitSignals, goal: Goal, seeds: list[Tensor]) -> Codes:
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


def _refit(signals: UnitSignals, x: Tensor, support: Tensor) -> Codes:
    return refit(signals.operator, signals.y, x, support, signals.nonnegative)
