"""Learning atoms a batch at a time, from exact codes, with no learning rate and no planned end."""

import math

import torch

from torch_iista.autoencoder.atoms import constrain, levelled, revive, tamed
from torch_iista.autoencoder.losses import exact_codes, pull
from torch_iista.autoencoder.model import SparseAutoencoder
from torch_iista.support.tensors import Array

#: The sums remember about this share of the signals that have been seen.
_MEMORY = 0.05
#: Between searches for wasted atoms: the fewest signals, and the fewest uses of a mean atom.
_REVIVAL_SIGNALS, _REVIVAL_USES = 2560, 100
#: There is one such search for each atom, within these limits. Then the atoms are left to settle.
_FEWEST_REVIVALS, _MOST_REVIVALS = 8, 32
#: The share of a whole fit that the searches span.
_REVIVAL_SHARE = 0.7


class OnlineLearner:
    """Fits each atom in turn to running sums of xᵀx and yᵀx, which forget the early codes.

    This is the online dictionary learning of Mairal, Bach, Ponce and Sapiro.

    Args:
        coder: a coder without an offset, whose atoms are changed in place.
        nonnegative_atoms: whether to keep the atoms non-negative.
        seen: the number of signals that its atoms have learned from already.
    """

    def __init__(self, coder: SparseAutoencoder, nonnegative_atoms: bool, seen: int = 0) -> None:
        self.coder, self.nonnegative_atoms, self.seen = coder, nonnegative_atoms, seen
        atoms = coder.atoms.detach()
        # The atoms as they are count as evidence, so that a few signals cannot undo them.
        self.xx = torch.eye(atoms.shape[1]) * (1 + _MEMORY * seen / atoms.shape[1])
        self.yx = atoms @ self.xx
        self.period = max(_REVIVAL_SIGNALS, _REVIVAL_USES * atoms.shape[1] // coder.nonzeros)
        self.revivals = min(max(atoms.shape[1], _FEWEST_REVIVALS), _MOST_REVIVALS)

    @property
    def enough(self) -> float:
        """The number of signals by which a few atoms have usually settled."""
        return self.period * self.revivals / _REVIVAL_SHARE

    @torch.no_grad()
    def step(self, signals: Array) -> None:
        """Learns from one batch of rows."""
        weight, y = self.coder.net.dictionary.weight, tamed(self.coder.standardise(signals))
        y = levelled(y) if self.nonnegative_atoms else y
        x = exact_codes(self.coder, y, are_alike=self.nonnegative_atoms)
        residual, atoms = y - x @ weight.T, weight.shape[1]
        kept = math.exp(-len(y) / (_MEMORY * self.seen + atoms))
        self.xx, self.yx = kept * self.xx + x.T @ x, kept * self.yx + y.T @ x
        if self.nonnegative_atoms:
            self.yx += pull(y, x, self.seen / self.enough)
        energy = self.xx.diagonal()
        for atom in (energy > 1e-6 * energy.max()).nonzero()[:, 0].tolist():
            weight[:, atom] += (self.yx[:, atom] - weight @ self.xx[atom]) / energy[atom]
            constrain(weight[:, atom : atom + 1], self.nonnegative_atoms)

        earlier, self.seen = self.seen, self.seen + len(signals)
        if earlier // self.period < min(self.seen // self.period, self.revivals):
            revived = revive(self.coder, energy, y, residual, self.nonnegative_atoms)
            constrain(weight, self.nonnegative_atoms)
            self.xx[revived], self.xx[:, revived], self.yx[:, revived] = 0, 0, 0
