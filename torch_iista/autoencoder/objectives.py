"""The algorithms that learn atoms. Lightning, SAELens and the online learner all call them."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_iista.autoencoder.atoms import FAINT, corners, redundant, tamed
from torch_iista.autoencoder.codes import Explanation
from torch_iista.autoencoder.losses import Trial, nested, squared_error
from torch_iista.autoencoder.model import SparseAutoencoder
from torch_iista.encoder import sparse_encode
from torch_iista.support.stopping import ConvergenceWarning
from torch_iista.support.tensors import Array, norm

#: What sums a tensor over the processes that train together.
Pool = Callable[[Tensor], Tensor]
#: Between searches for wasted atoms, a mean atom is used this often, so a rare one is used too.
REVIVAL_USES = 100
#: The share of a run in which those searches are made. Then the atoms are left to settle.
REVIVAL_SHARE = 0.7
#: The default run: the fewest steps, the uses of a mean atom, and the most passes over the signals.
_STEPS, _USES, _EPOCHS = 1500, 5000, 300


class Fit:
    """The least squared error of the coder's own layers, which trains their gains too."""

    #: Adam's peak rate for the atoms, times √features.
    turning_rate = 0.17
    #: The squared sine between twins, as a share of that between an atom and its nearest.
    twin_gap = 0.4
    #: Whether codes should end with `nonzeros` atoms, and whether the loss is the coder's error.
    fills_budget = is_plain_error = True
    #: A greedy pass is enough for exact codes, unless the atoms are alike and at most this many.
    most_searched = 0

    def __init__(self, coder: SparseAutoencoder) -> None:
        self.coder = coder
        #: Each atom's `Trial.energy`, summed since the last search for wasted atoms, and before.
        self.energy = torch.zeros(2, self.weight.shape[1], device=self.weight.device)
        #: What else a checkpoint must hold, as plain numbers.
        self.memory: dict[str, Any] = {}

    @property
    def weight(self) -> Tensor:
        return self.coder.net.dictionary.weight

    def start(self, y: Tensor) -> None:
        """Improves on atoms that start near some of these standardised signals."""

    def usual_steps(self, batch_size: int, signals: int | None = None) -> int:
        """The default length of training, for this many signals or for a stream of them."""
        steps = math.ceil(_USES * self.weight.shape[1] / (self.coder.nonzeros * batch_size))
        most = _EPOCHS * math.ceil(signals / batch_size) if signals else math.inf
        return int(min(max(steps, self._fewest_steps()), most))

    def _fewest_steps(self) -> int:
        return _STEPS

    def prepared(self, signals: Array) -> Tensor:
        """A batch as training sees it."""
        return tamed(self.coder.standardise(signals))

    def trial(self, y: Tensor, step: int, steps: int, pool: Pool = torch.clone) -> Trial:
        """The loss of a prepared batch at this step of a run. It counts each atom's uses."""
        trial = self._trial(y, step, steps, pool)
        self.energy[0] += pool(trial.energy)
        return trial

    def _trial(self, y: Tensor, step: int, steps: int, pool: Pool) -> Trial:
        return squared_error(y, *self._explained(y))

    def _explained(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.coder.explain(y)

    @torch.no_grad()
    def exact_codes(self, y: Tensor) -> Tensor:
        """Codes with at most `nonzeros` atoms each, rounded up, found without the layers."""
        coder, thorough = self.coder, self.weight.shape[1] <= self.most_searched
        with warnings.catch_warnings():  # atoms that are still being learned leave much unexplained
            warnings.simplefilter("ignore", ConvergenceWarning)
            options: Any = {"nonnegative": coder.nonnegative, "thorough": thorough}
            return sparse_encode(coder.atoms, y, nonzeros=math.ceil(coder.nonzeros), **options)

    def pull(self, y: Tensor, x: Tensor, residual: Tensor) -> Tensor | float:
        """What to add to yᵀx, to which the squared error fits the atoms."""
        return 0.0

    @torch.no_grad()
    def constrain(self, atoms: Tensor) -> None:
        """Moves each of these columns to the nearest allowed atom."""
        atoms /= atoms.square().sum(0).sqrt().clamp(min=1e-12)

    def wasted(self, energy: Tensor) -> Tensor:
        """The numbers of the atoms that would be of more use elsewhere."""
        return redundant(self.weight.detach(), energy, self.coder.nonnegative, self.twin_gap)

    @torch.no_grad()
    def restart(self, wasted: Tensor, y: Tensor, residual: Tensor) -> Tensor:
        """Points these atoms at what a batch leaves unexplained, and returns those that moved."""
        targets = self._lacking(y, residual, len(wasted))
        wasted = wasted[: len(targets)]
        self.weight[:, wasted] = normalize(targets).T.to(self.weight.dtype)
        return wasted

    def _lacking(self, y: Tensor, residual: Tensor, count: int) -> Tensor:
        sizes, rows = residual.norm(dim=1).sort(descending=True)
        return residual[rows[sizes > 0][: min(count, math.ceil(len(rows) / 2))]]

    def count_anew(self) -> None:
        self.energy.copy_(torch.stack([0 * self.energy[0], self.energy[0]]))


class Parts(Fit):
    """Non-negative atoms, on exact codes: they are alike, and would bend to suit the layers."""

    fills_budget = is_plain_error = False
    most_searched = 16  # beyond which a search takes ten times as long

    @torch.no_grad()
    def start(self, y: Tensor) -> None:
        purest = corners(y, self.weight.shape[1])
        self.weight[:, : len(purest)] = purest.T
        self.constrain(self.weight)

    def _fewest_steps(self) -> int:
        return min(max(12 * self.weight.shape[1], 100), _STEPS)  # a few atoms start close

    def prepared(self, signals: Array) -> Tensor:
        """At unit length, so that a dark material counts as a bright one does."""
        y = super().prepared(signals)
        return y / norm(y.detach(), (1,)).clamp(min=FAINT)

    def _trial(self, y: Tensor, step: int, steps: int, pool: Pool) -> Trial:
        x, prediction = self._explained(y)
        trial = squared_error(y, x, prediction)
        nearness = 2 * (self.pull(y.detach(), x, trial.residual) * self.coder.atoms).sum() / len(y)
        return trial._replace(loss=trial.loss - nearness)

    def _explained(self, y: Tensor) -> tuple[Tensor, Tensor]:
        x, atoms = self.exact_codes(y), self.coder.atoms
        with torch.no_grad():
            x = self.coder.cut(y, Explanation(x, x @ atoms.T)).x
        return x, x @ atoms.T

    def pull(self, y: Tensor, x: Tensor, residual: Tensor) -> Tensor:
        """Draws each atom towards the signals that use it.

        Any wider cone of atoms fits mixtures as well as their parts do, so noise drives the atoms
        outwards. The pull is the usual error over the signals' spread about their mean, so it
        moves an atom about as far as the noise does, and an exact atom not at all. Unlike signals
        fix their atoms well, so it also follows the share of their energy that they have in common.
        """
        common = normalize(y).mean(0).square().sum()
        spread = ((1 - common).clamp(min=1e-6) / common).sqrt()
        return 0.4 * common * residual.norm(dim=1).median() / spread * y.T @ x

    @torch.no_grad()
    def constrain(self, atoms: Tensor) -> None:
        atoms.clamp_(min=0)
        atoms += ~atoms.any(0)  # an atom with nothing left becomes flat
        super().constrain(atoms)

    def wasted(self, energy: Tensor) -> Tensor:
        """Only those that are nearly unused: they have no twins, and one may be a rare material."""
        return (energy <= 0.005 * energy.median()).nonzero()[:, 0]

    def _lacking(self, y: Tensor, residual: Tensor, count: int) -> Tensor:
        """Means of signals that lack the same thing. One alone may be mere noise."""
        if not count:  # as is usual, and it spares a factorisation
            return y[:0]
        lacks = torch.linalg.svd(normalize(residual.float()), full_matrices=False).U[:, :count]
        lacks = lacks * (lacks**3).sum(0).sign()
        return y[lacks.topk(math.ceil(len(y) / 32), dim=0).indices].mean(0).relu()


class Features(Fit):
    """Atoms that each stand for one cause.

    One layer's codes err by the causes that have no atom, and by the overlaps between atoms. The
    whole encoder removes the second error, but would bend the atoms to cancel the first as well.
    So it trains them while the second error is the larger, and otherwise one layer does.
    """

    turning_rate = 0.55
    twin_gap = 0.8  # one layer splits a feature between atoms that are much further apart
    fills_budget = is_plain_error = False
    #: The share of a run in which the whole encoder gets its chance, and the steps between reviews.
    probation, review_steps = 0.2, 25

    def _trial(self, y: Tensor, step: int, steps: int, pool: Pool) -> Trial:
        if step >= self.probation * steps:
            if step % self.review_steps == 0 or not self.memory:
                self._review(y, pool)
            if not self.memory["is_deep"]:
                return nested(self.coder, y, self.energy.sum(0), self.memory["kept"])
        return super()._trial(y, step, steps, pool)

    @torch.no_grad()
    def _review(self, y: Tensor, pool: Pool) -> None:
        x, prediction = self._explained(y)
        shallow = nested(self.coder, y, self.energy[0], int(x.count_nonzero()) / len(y)).residual
        sums = (y - prediction).square(), shallow.square(), x != 0, torch.ones_like(y[:, 0])
        deep, shallow, kept, signals = pool(torch.stack([each.sum().float() for each in sums]))
        self.memory = {"kept": float(kept / signals), "is_deep": bool(2 * deep < shallow)}


class NonNegativeFeatures(Features, Parts):
    """`Features`, with the start, the constraint and the exact codes of `Parts`."""


def objective_for(coder: SparseAutoencoder, nonnegative_atoms: bool = False) -> Fit:
    kinds = {"fit": (Fit, Parts), "features": (Features, NonNegativeFeatures)}
    return kinds[coder.aim][bool(nonnegative_atoms)](coder)
