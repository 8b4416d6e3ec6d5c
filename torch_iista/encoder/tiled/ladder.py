"""Finding the one penalty for each atom at which the tiles of a signal meet its goal.

The penalty falls rung by rung, so that strong events are in place before a tile is tempted to fit
the tail of one that lies outside it.
"""

import math

import torch
from torch import Tensor

from torch_iista.encoder.batch import Codes, largest, squares, where
from torch_iista.encoder.goal import Best, Goal
from torch_iista.encoder.tiled.tiles import Tiles

#: The ratio of one rung to the next: at first, and when a count of atoms is nearly met.
_WIDEST, _FINEST = 3.0, 1.05
_MOST_RUNGS, _MOST_ROUNDS = 200, 4


def search_tiles(tiles: Tiles, goal: Goal, starts: list[Tensor], is_thorough: bool) -> Codes:
    """The best codes that the tiles reach, or else those on the support of a start."""
    everyone, best = where(goal.m >= 0), Best(goal, tiles.y, goal.n)
    if not len(rows := where(goal.limit > 0)):
        return best.codes
    penalty = torch.full_like(best.cost, 2.0)
    tiles.settle(rows, penalty)  # nothing gains so much, but this finds what does
    if goal.is_told:
        _told(tiles, goal, rows, penalty, is_thorough)
    else:
        _untold(tiles, goal, rows, penalty)
    for x in (tiles.x.clone(), *map(tiles.tiling.padded_code, starts)):
        tiles.fit(everyone, x)
        tiles.fit(everyone, tiles.x * largest(squares(tiles.x) - goal.rounding, goal.limit))
        best.offer(everyone, tiles.codes())
    return best.codes


def _told(tiles: Tiles, goal: Goal, rows: Tensor, penalty: Tensor, is_thorough: bool) -> None:
    _to_the_limit(tiles, goal, rows, penalty, _WIDEST)
    if is_thorough:
        # A wrong support wastes atoms, so the right ones are sought with some to spare.
        penalty = (penalty / _WIDEST).maximum(goal.price)
        codes = _rung(tiles, rows, penalty, is_thorough=True)
        is_off = (codes.size > goal.limit) | ((penalty > goal.price) & (codes.size < goal.limit))
        if len(rows := rows[is_off[rows]]):
            _to_the_limit(tiles, goal, rows, penalty, _WIDEST**0.5)


def _untold(tiles: Tiles, goal: Goal, rows: Tensor, penalty: Tensor) -> None:
    for _ in range(_MOST_ROUNDS):
        _to_the_noise(tiles, goal, rows, penalty)
        codes = _rung(tiles, rows, penalty, is_thorough=True)
        # A much better fit shows that the noise is lower than was thought.
        has_fallen = (2 * goal.penalty(codes) < penalty) & ~goal.is_exact(codes)
        if not len(rows := rows[has_fallen[rows]]):
            break


def _rung(tiles: Tiles, rows: Tensor, penalty: Tensor, is_thorough: bool = False) -> Codes:
    tiles.settle(rows, penalty, is_thorough)
    tiles.fit(rows, tiles.x[rows])
    return tiles.codes()


def _to_the_limit(tiles: Tiles, goal: Goal, rows: Tensor, penalty: Tensor, first: float) -> None:
    """Moves the penalty to the caller's, or to where the codes have barely enough atoms."""
    step, is_full = torch.full_like(penalty, first), tiles.codes().size >= goal.limit
    for _ in range(_MOST_RUNGS):
        lower = (penalty.minimum(tiles.gains.amax(1)) / step).maximum(goal.price)
        penalty[rows] = (penalty * step).where(is_full, lower)[rows]
        tiles.revisit(rows[is_full[rows]])
        codes = _rung(tiles, rows, penalty)
        was_full, is_full = is_full, codes.size >= goal.limit
        step = step.where(is_full == was_full, step.sqrt().clamp(min=_FINEST))
        is_near = (50 * codes.size <= 51 * goal.limit) | (step <= _FINEST)
        is_over = is_near.where(is_full, (penalty <= goal.price) | goal.is_exact(codes))
        if not len(rows := rows[~is_over[rows]]):
            break


def _to_the_noise(tiles: Tiles, goal: Goal, rows: Tensor, penalty: Tensor) -> None:
    """Lowers the penalty until more atoms only fit the noise, and goes back to the best codes."""
    given, best = rows, Best(goal, tiles.y, goal.n)
    best.offer(rows, tiles.codes().select(rows))
    step = torch.full_like(penalty, _WIDEST)
    for _ in range(_MOST_RUNGS):
        penalty[rows] = (penalty.minimum(tiles.gains.amax(1)) / step).clamp(min=goal.rounding)[rows]
        codes = _rung(tiles, rows, penalty)
        has_improved = best.offer(rows, codes.select(rows))
        step[rows] = torch.where(has_improved, _WIDEST, math.sqrt(2)).to(step)
        is_over = (2 * codes.size > 3 * best.codes.size + 10) | (codes.size >= goal.limit)
        is_over |= goal.is_exact(codes) | (penalty <= goal.rounding)
        if not len(rows := rows[~is_over[rows]]):
            break
    tiles.fit(given, tiles.tiling.padded_code(best.codes.x)[given])
    penalty[given] = goal.penalty(best.codes)[given]
