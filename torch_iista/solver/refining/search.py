"""The local search over supports, for groups and for any loss."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from torch_iista.solver.refining.fit import Fit, refitted
from torch_iista.solver.refining.layout import Searches
from torch_iista.solver.refining.moves import Model, Moves

#: The model only proposes moves, so this many are tried before a kind of move is given up.
_TRIES = 3
#: A move must save this much deviance, so that rounding cannot make a search go round.
_LEAST_SAVING = 1e-3
#: A code stops growing once it has more entries than this share of the measurements.
_DENSE = 0.75
#: A code with more real entries than this is too large to search.
MOST_ENTRIES = 1024
#: Noise of this share of the signal's power may be missing groups, which so many rounds seek.
_MUCH_LEFT, _MOST_ROUNDS = 0.003, 4

Propose = Callable[[Model], list[Moves]]


def search(searches: Searches, starts: list[Tensor], is_rugged: bool) -> Fit:
    """The best fit that moves lead to. Among atoms that are alike, it also starts from 0."""
    rows, entries = searches.atoms.shape[-1], int(searches.sizes.sum())
    most = torch.full_like(searches.least, min(rows * max(_DENSE, rows / entries), MOST_ENTRIES))
    kinds: list[Propose] = [_simple, Model.compound] if is_rugged else [_simple]
    best = _descended(searches, _trimmed(searches, starts[0], 2 * most / 3), most, kinds)
    everyone = torch.arange(len(most), device=most.device)

    def further() -> Tensor:
        return most.minimum(1.5 * best.entries(searches) + 2 * searches.width)

    def offer(some: Tensor, start: Tensor, limit: Tensor) -> Tensor:
        """Keeps the fits from this start that are better, and returns their searches."""
        part = searches.select(some)
        other = _descended(part, start, limit[some], kinds)
        is_whole = (other.entries(part) <= limit[some]) | (limit == most)[some]
        is_better = is_whole & (other.saves(best.select(some), part) > _LEAST_SAVING)
        best.put(some[is_better], other.select(is_better))
        return some[is_better]

    for start in starts[1:]:
        offer(everyone, _trimmed(searches, start, 2 * most / 3), most)
    if is_rugged:
        offer(everyone, torch.zeros_like(best.x), further())
    # Groups that are missing pass for noise, and keep each other out. A lower price lets them in.
    power = searches.problem.curvature * best.prediction.square().mean((1, 2))
    is_doubtful = (best.dispersion > _MUCH_LEFT * power) | is_rugged
    some, cheaper = everyone[is_doubtful], replace(searches, prices=searches.prices / 4)
    for _ in range(_MOST_ROUNDS * searches.estimates_noise):
        if len(some):
            grown = _descended(cheaper.select(some), best.x[some], further()[some], [_growing])
            some = offer(some, grown.x, most)
    return best


def _trimmed(searches: Searches, x: Tensor, most: Tensor) -> Tensor:
    """Its largest groups. A dense start fits the noise, which hides what each group is worth."""
    order = searches.energies(x).argsort(1, descending=True)
    is_room = searches.sizes[order].cumsum(1) <= most[:, None].clamp(min=searches.width)
    return x * is_room.scatter(1, order, is_room).repeat_interleave(searches.width, 1)[:, None]


def _descended(searches: Searches, x: Tensor, most: Tensor, kinds: Sequence[Propose]) -> Fit:
    """Moves until none helps, or until a code has more entries than `most`."""
    fit, running = (
        refitted(searches, searches.energies(x) > 0, x),
        torch.arange(len(x), device=x.device),
    )
    for _ in range(20 + 2 * int(most.max().clamp(max=x.shape[2]) / searches.width)):
        stuck = running
        for propose in kinds:
            stuck = _move(searches, fit, stuck, propose) if len(stuck) else stuck
        is_dense = (fit.entries(searches) > most)[running]
        if not len(running := running[~(torch.isin(running, stuck) | is_dense)]):
            break
    fit.is_settled[running] = False
    return fit


def _growing(model: Model) -> list[Moves]:
    return [model.additions()]


def _simple(model: Model) -> list[Moves]:
    """Beside single moves, half of all drops that pay at once, which spares a step for each."""
    drops = model.drops()
    savings, order = drops.savings.sort(1, descending=True)
    is_chosen = 2 * (savings > 0).cumsum(1) <= (savings > 0).sum(1, keepdim=True)
    leaving = drops.groups[..., 0].gather(1, order).masked_fill(~is_chosen, -1)
    together = Moves(savings.where(is_chosen & (savings > 0), 0).sum(1, True), leaving[:, None])
    return [drops, together, model.additions(), model.swaps()]


def _move(searches: Searches, fit: Fit, rows: Tensor, propose: Propose) -> Tensor:
    """Makes one move in each of these searches, and returns those that have none."""
    part, before = searches.select(rows), fit.select(rows)
    if not (kinds := propose(Model(part, before))):
        return rows
    length = max(each.groups.shape[2] for each in kinds)
    padded = [functional.pad(g, (0, length - g.shape[2]), value=-1) for _, g in kinds]
    savings, groups = torch.cat([each.savings for each in kinds], 1), torch.cat(padded, 1)
    savings, places = savings.topk(min(_TRIES, savings.shape[1]))
    is_stuck = torch.ones_like(rows, dtype=torch.bool)
    for saving, place in zip(savings.T, places.T, strict=True):
        if not len(some := (is_stuck & (saving > _LEAST_SAVING)).nonzero()[:, 0]):
            break
        old = before.select(some)
        support = old.support ^ marks(groups[some, place[some]], old.support)
        new = refitted(part.select(some), support, old.x)
        is_better = new.saves(old, part) > _LEAST_SAVING
        fit.put(rows[some[is_better]], new.select(is_better))
        is_stuck[some[is_better]] = False
    return rows[is_stuck]


def marks(groups: Tensor, like: Tensor) -> Tensor:
    """A support of these groups, where −1 stands for none."""
    return functional.pad(torch.zeros_like(like), (1, 0)).scatter(1, groups + 1, True)[:, 1:]
