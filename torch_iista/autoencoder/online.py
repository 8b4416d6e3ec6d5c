"""Learning atoms a batch at a time, from exact codes, with no learning rate and no planned end."""

import math
from functools import cached_property

import torch

from torch_iista.autoencoder.model import SparseAutoencoder
from torch_iista.autoencoder.objectives import REVIVAL_SHARE, Fit, objective_for
from torch_iista.autoencoder.scale import FAINT, usual_length
from torch_iista.support.tensors import Array, as_tensor, norm

#: The sums remember about this share of the signals that have been seen.
_MEMORY = 0.05
#: The fewest signals between searches for wasted atoms. As many decide the usual length.
_WINDOW = 2560
#: There is one such search for each atom, within these limits. Then the atoms are left to settle.
_FEWEST_REVIVALS, _MOST_REVIVALS = 8, 32


class OnlineLearner:
    """Fits each atom in turn to running sums of xᵀx and yᵀx, which forget the early codes.

    This is the online dictionary learning of Mairal, Bach, Ponce and Sapiro.

    Args:
        coder: a coder without an offset, whose atoms are changed in place.
        nonnegative_atoms: whether to keep the atoms non-negative.
        seen: the number of signals that its atoms have learned from already.
    """

    #: The lengths of the latest signals.
    lengths = torch.zeros(0, dtype=torch.float64, device="cpu")

    def __init__(self, coder: SparseAutoencoder, nonnegative_atoms: bool, seen: int = 0) -> None:
        self.coder, self.nonnegative_atoms = coder, nonnegative_atoms
        self._start_sums(seen)
        self.period = max(_WINDOW, int(self.objective.period))
        self.revivals = min(max(len(self.xx), _FEWEST_REVIVALS), _MOST_REVIVALS)

    def _start_sums(self, seen: int) -> None:
        """The atoms as they are count as evidence, so that a few signals cannot undo them."""
        atoms, self.seen = self.coder.atoms.detach(), seen
        self.xx = torch.eye(atoms.shape[1]) * (1 + _MEMORY * seen / atoms.shape[1])
        self.yx = atoms @ self.xx

    @cached_property
    def objective(self) -> Fit:
        return objective_for(self.coder, self.nonnegative_atoms)

    @property
    def enough(self) -> float:
        """The number of signals by which a few atoms have usually settled."""
        return self.period * self.revivals / REVIVAL_SHARE

    @torch.no_grad()
    def step(self, signals: Array) -> None:
        """Learns from one batch of rows."""
        self._follow_scale(as_tensor(signals, "X"))
        objective, weight = self.objective, self.objective.weight
        x = objective.exact_codes(y := objective.prepared(signals))
        residual, atoms = y - x @ weight.T, weight.shape[1]
        kept = math.exp(-len(y) / (_MEMORY * self.seen + atoms))
        self.xx = kept * self.xx + x.T @ x
        self.yx = kept * self.yx + y.T @ x + objective.pull(y, x, weight)
        energy = self.xx.diagonal()
        for atom in (energy > 1e-6 * energy.max()).nonzero()[:, 0].tolist():
            weight[:, atom] += (self.yx[:, atom] - weight @ self.xx[atom]) / energy[atom]
            objective.constrain(weight[:, atom : atom + 1])

        earlier, self.seen = self.seen, self.seen + len(signals)
        if earlier // self.period < min(self.seen // self.period, self.revivals):
            revived = objective.restart(objective.wasted(energy, y), y, residual)
            objective.constrain(weight)
            self.xx[revived], self.xx[:, revived], self.yx[:, revived] = 0, 0, 0

    def _follow_scale(self, signals: torch.Tensor) -> None:
        """The scale rises with the latest signals at once. It falls only as a mean over all."""
        lengths, coder = norm(signals.double(), (1,))[:, 0], self.coder
        self.lengths = torch.cat([self.lengths, lengths[lengths > 0]])[-_WINDOW:]
        if len(self.lengths):
            usual, share = usual_length(self.lengths), len(lengths) / (self.seen + len(lengths))
            if coder.scale < FAINT * usual:  # what came before may have been mere noise
                self._start_sums(len(self.xx))
            coder.scale.copy_(coder.scale.double().lerp(usual, share).maximum(usual))
