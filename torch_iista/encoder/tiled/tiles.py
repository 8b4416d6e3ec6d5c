"""Improving long codes one small tile at a time.

With the other atoms held fixed, a tile is a small problem for the search, and whatever lowers its
cost lowers that of the whole.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_iista.encoder.batch import Atoms, Codes, MakeBatch, largest, squares, where
from torch_iista.encoder.goal import Goal
from torch_iista.encoder.linear import refit
from torch_iista.encoder.measured import FAINT
from torch_iista.encoder.moves import search
from torch_iista.encoder.starts import Search
from torch_iista.encoder.tiled.geometry import Tiling, members
from torch_iista.support.tensors import safe_divisor

#: Whole tiles with at most this many atoms and entries share one G. Others get shortlists.
_SHARED_ATOMS, _SHARED_ENTRIES = 1024, 2**22
#: The shortest shortlist: for moves alone, and for every start.
_SHORTEST = (32, 128)
#: The most atoms in a tile's code, and the most that get every start.
_MOST, _MOST_RESTARTED = 512, 32
#: The entries that are held at once: of tiles, which should fit the cache, and of shortlists.
_ENTRIES, _LISTED_ENTRIES = 2**18, 2**22
#: The most sweeps at one penalty, and those in which a change beside a tile is worth a visit.
_SWEEPS, _FULL_SWEEPS = 40, 3


class _Some(NamedTuple):
    """Tiles that share no samples. Atoms and samples are numbered through the whole batch."""

    signals: Tensor
    numbers: Tensor
    atoms: Tensor
    samples: Tensor
    #: What each atom would gain if it were apart from the code's, or −1 if it may not be used.
    gains: Tensor

    def select(self, rows: Tensor) -> "_Some":
        return _Some(*[part[rows] for part in self])


class Tiles:
    """Padded codes for atoms of norm 1, and their residuals.

    Args:
        y: flat signals of norm 1 or 0, which are 0 where they are not `seen`.
    """

    def __init__(
        self, tiling: Tiling, y: Tensor, seen: Tensor, nonnegative: bool, make: MakeBatch
    ) -> None:
        self.tiling, self.nonnegative, self.make = tiling, nonnegative, make
        self.y, self.seen = tiling.padded_signal(y), tiling.padded_signal(seen.expand(y.shape))
        self.x, self.residual = y.new_zeros(len(y), tiling.whole.n), self.y.clone()
        self.exists = torch.zeros_like(self.x, dtype=torch.bool)
        tiling.code(self.exists).fill_(True)
        self.first_atoms = torch.cat(tiling.groups)
        #: Each tile's largest gain, and its squared residual after a quick and a thorough visit.
        self.gains = y.real.new_full((len(y), len(self.first_atoms)), math.inf)
        self.left = torch.stack([self.gains, self.gains])
        #: Whether a signal's search ran out of moves or sweeps, or out of room in a tile.
        self.is_unfinished, self.is_crowded = self.seen.new_zeros(2, len(y))
        self.shared, tile = None, tiling.tile
        if tile.n <= _SHARED_ATOMS and tile.n * tile.m <= _SHARED_ENTRIES:
            self.shared = Atoms(tile.placed(torch.arange(tile.n, device=y.device)[None]).rows()[0])

    def codes(self) -> Codes:
        """A copy of the codes, without their padding."""
        x = self.tiling.code(self.x).clone().flatten(1)
        return Codes.of(x, self.residual, ~self.is_unfinished)

    def fit(self, rows: Tensor, x: Tensor) -> None:
        """Gives these signals the least-squares codes on the supports of the padded codes x."""
        atoms, c = members(x)
        placed = self.tiling.whole.placed(atoms).under(self.seen[rows])
        c = refit(placed, self.y[rows], c, c != 0, self.nonnegative).x
        self.x[rows] = torch.zeros_like(x).scatter_(1, atoms, c)
        self.residual[rows] = self.y[rows] - placed(c)

    def settle(self, rows: Tensor, penalty: Tensor, is_thorough: bool = False) -> None:
        """Visits the tiles of these signals until none gains by it, at a penalty for each atom."""
        counts = [len(group) for group in self.tiling.groups]
        groups = torch.arange(sum(counts), device=rows.device).split(counts)
        room = max(1, _ENTRIES // max(self.tiling.tile.m, self.tiling.tile.n))
        self.is_unfinished[rows] = self.is_crowded[rows] = False
        for sweep in range(_SWEEPS):
            has_changed = torch.zeros_like(self.is_crowded)
            for group in groups:
                for part in torch.cartesian_prod(rows, group).split(room):
                    some = self._promising(part, penalty, is_thorough, sweep < _FULL_SWEEPS)
                    has_changed[self._visit(some, penalty, is_thorough)] = True
            if not len(rows := where(has_changed)):
                return
        self.is_unfinished[rows] = True

    def revisit(self, rows: Tensor) -> None:
        """Makes all tiles of these signals due for a visit, as a higher penalty does."""
        self.left[:, rows] = math.inf

    def _promising(self, pairs: Tensor, penalty: Tensor, is_thorough: bool, is_full: bool) -> _Some:
        """The (signal, tile) pairs in which an atom gains enough, or whose code is out of date."""
        signals, numbers = pairs.T
        tiling, tile, first = self.tiling, self.tiling.tile, self.first_atoms[numbers]
        samples = (signals * tiling.whole.m + tiling.whole.corners(first))[:, None] + tiling.samples
        energy, penalty = squares(self.residual.take(samples)).sum(1), penalty[signals]
        is_stale = (energy - self.left[int(is_thorough), signals, numbers]).abs() > penalty / 10
        due = where(is_stale | (self.gains[signals, numbers] > penalty))
        signals, numbers, samples, penalty = signals[due], numbers[due], samples[due], penalty[due]
        atoms = (signals * tiling.whole.n + first[due])[:, None] + tiling.atoms

        r, seen = tile.correlations(self.residual.take(samples)), self.seen.take(samples)
        lengths = torch.ones_like(r.real)
        if len(cut := where(~seen.all(1))):
            lengths[cut] = tile.squared_lengths(seen[cut])
        gains = squares(r.relu() if self.nonnegative else r) / lengths
        gains = gains.where(self.exists.take(atoms) & (lengths > FAINT**2), -1)
        self.gains[signals, numbers] = most = gains.amax(1).double()
        self.left[: 1 + is_thorough, signals, numbers] = energy[due]
        is_outdated = is_stale[due] & self.x.take(atoms).any(1) & is_full
        is_promising = is_outdated | (most > penalty)
        return _Some(signals, numbers, atoms, samples, gains).select(where(is_promising))

    def _visit(self, some: _Some, penalty: Tensor, is_thorough: bool) -> Tensor:
        """Searches in the tiles, and returns the signals of those whose supports changed."""
        tile, sizes = self.tiling.tile, self.x.take(some.atoms).count_nonzero(1)
        is_restarted = (sizes <= _MOST_RESTARTED) & is_thorough
        lengths = (3.0 * sizes).maximum(sizes.new_tensor(_SHORTEST)[is_restarted.long()])
        lengths = (2 ** lengths.log2().ceil()).long().clamp(max=tile.n)
        if self.shared:  # a length of 0 stands for the shared atoms
            lengths *= ~(self.seen.take(some.samples).all(1) & (some.gains >= 0).all(1))
        kinds, changed = 2 * lengths + is_restarted, [sizes[:0]]
        for kind in kinds.unique().tolist():
            length, restarts = divmod(kind, 2)
            room = max(1, _LISTED_ENTRIES // max(1, length * (length + tile.m)))
            for rows in where(kinds == kind).split(room):
                part = some.select(rows)
                changed += [part.signals[self._improve(part, penalty, length, bool(restarts))]]
        after = squares(self.residual.take(some.samples)).sum(1)
        self.left[: 1 + is_thorough, some.signals, some.numbers] = after
        return torch.cat(changed)

    def _improve(self, some: _Some, penalty: Tensor, length: int, restarts: bool) -> Tensor:
        tile, x, seen = self.tiling.tile, self.x.take(some.atoms), self.seen.take(some.samples)
        residual, (chosen, c) = self.residual.take(some.samples), members(x)
        code, places, atoms = tile.placed(chosen).under(seen), some.atoms, self.shared
        if length or not atoms:
            listed = self._shortlist(x, code(c.sgn()), some.gains, length)
            is_allowed = (some.gains.gather(1, listed) >= 0)[..., None]
            atoms = Atoms(tile.placed(listed).under(seen).rows().mul_(is_allowed))
            x, places = x.gather(1, listed), places.gather(1, listed)

        y, size = residual + code(c), c.count_nonzero(1)
        scale = safe_divisor(torch.linalg.vector_norm(y, dim=1, keepdim=True))
        batch = self.make(atoms, y / scale, self.shared)
        price = (penalty[some.signals] / scale[:, 0] ** 2).clamp(min=batch.rounding)
        limit = (2 * size + 8).clamp(max=_MOST)
        goal = Goal.priced(seen.sum(1), tile.n, price, batch.rounding, limit)
        codes = search(batch, goal.limit, price, (x != 0))
        if restarts:
            codes = Search(batch, goal).run([codes.x])

        before = squares(residual / scale).sum(1) + price * size
        is_better = codes.misfit + price * codes.size < before
        is_new = is_better & ((codes.x != 0) != (x != 0)).any(1)
        self.x.put_(places[is_better], (codes.x * scale / safe_divisor(batch.norms))[is_better])
        self.residual.put_(some.samples[is_better], (y - scale * batch.forward(codes.x))[is_better])
        # A new support is looked at again. For the others, no atom gains more than its penalty.
        gains = self.gains[some.signals, some.numbers].minimum(penalty[some.signals])
        self.gains[some.signals, some.numbers] = gains.masked_fill(is_new, math.inf)
        self.is_unfinished[some.signals[~codes.finished]] = True
        self.is_crowded[some.signals[codes.size >= _MOST]] = True
        return is_new

    def _shortlist(self, x: Tensor, outline: Tensor, gains: Tensor, length: int) -> Tensor:
        """The code's atoms, those most like their sum, and those that gain most."""
        listed = x != 0
        likeness = self.tiling.tile.correlations(outline).abs() * (gains >= 0) * ~listed
        listed |= largest(likeness, (length - listed.sum(1)) // 2)
        return gains.masked_fill(listed, math.inf).topk(length).indices.sort().values
