"""The local search over supports, for groups and for any loss."""

from collections.abc import Callable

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


def search(searches: Searches, starts: list[Tensor]) -> Fit:
    """The best fit that moves lead to from these codes. It is unsettled if they ran out."""
    best, *others = (_descended(searches, x) for x in starts)
    for other in others:
        rows = (other.saves(best, searches.prices) > 0).nonzero()[:, 0]
        best.put(rows, other.select(rows))
    return best


def best_swap(searches: Searches, x: Tensor) -> Tensor:
    """The most deviance that one swap saves, from the best code on the support of x."""
    fit = refitted(searches, _sizes(searches, x) > 0, x)
    saving, place = (moves := Model(searches, fit).swaps()).savings.max(1)
    if len(rows := (saving > 1).nonzero()[:, 0]):
        part, before = searches.select(rows), fit.select(rows)
        support = before.support ^ _marks(moves.groups[rows, place[rows]], before.support)
        saving[rows] = refitted(part, support, before.x).saves(before, part.prices)
    return saving


def _descended(searches: Searches, x: Tensor) -> Fit:
    rows, entries = searches.atoms.shape[-1], int(searches.sizes.sum())
    most, sizes = rows * max(_DENSE, rows / entries), _sizes(searches, x)
    # A dense start fits the noise, and would hide what each group is worth.
    order = sizes.argsort(1, descending=True)
    is_room = searches.sizes[order].cumsum(1) <= max(2 * most / 3, searches.width)
    fit = refitted(searches, (sizes > 0) & is_room.scatter(1, order, is_room), x)
    running = torch.arange(len(x), device=x.device)
    for _ in range(20 + 2 * int(min(most, entries) / searches.width)):
        stuck = _move(searches, fit, running, _simple)
        stuck = _move(searches, fit, stuck, Model.compound) if len(stuck) else stuck
        is_dense = fit.support[running].double() @ searches.sizes > most
        if not len(running := running[~(torch.isin(running, stuck) | is_dense)]):
            break
    fit.is_settled[running] = False
    return fit


def _simple(model: Model) -> list[Moves]:
    """Beside single moves, half of all drops that pay at once, which spares a step for each."""
    drops = model.drops()
    savings, order = drops.savings.sort(1, descending=True)
    is_chosen = 2 * (savings > 0).cumsum(1) <= (savings > 0).sum(1, keepdim=True)
    leaving = drops.groups[..., 0].gather(1, order).masked_fill(~is_chosen, -1)
    together = Moves(savings.where(is_chosen & (savings > 0), 0).sum(1, True), leaving[:, None])
    return [drops, together, model.additions(), model.swaps()]


def _move(
    searches: Searches, fit: Fit, rows: Tensor, propose: Callable[[Model], list[Moves]]
) -> Tensor:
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
        support = old.support ^ _marks(groups[some, place[some]], old.support)
        new = refitted(part.select(some), support, old.x)
        is_better = new.saves(old, part.prices) > _LEAST_SAVING
        fit.put(rows[some[is_better]], new.select(is_better))
        is_stuck[some[is_better]] = False
    return rows[is_stuck]


def _marks(groups: Tensor, like: Tensor) -> Tensor:
    """A support of these groups, where −1 stands for none."""
    return functional.pad(torch.zeros_like(like), (1, 0)).scatter(1, groups + 1, True)[:, 1:]


def _sizes(searches: Searches, x: Tensor) -> Tensor:
    return x.unflatten(2, (-1, searches.width)).square().sum((1, 3))
