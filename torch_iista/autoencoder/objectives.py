"""The algorithms that learn atoms. Lightning, SAELens and the online learner all call them."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_iista.autoencoder.codes import Explanation
from torch_iista.autoencoder.model import SparseAutoencoder
from torch_iista.autoencoder.scale import levelled, tamed, units
from torch_iista.autoencoder.starts import corners, near_signals, redundant
from torch_iista.autoencoder.trials import Trial, nested, squared_error
from torch_iista.encoder import sparse_encode
from torch_iista.support.stopping import ConvergenceWarning
from torch_iista.support.tensors import Array

#: What sums a tensor over the processes that train together.
Pool = Callable[[Tensor], Tensor]
#: Between searches for wasted atoms: the fewest steps, and the uses of a mean atom, in which a
#: rare one is used too.
_REVIVAL_STEPS, _REVIVAL_USES = 50, 100
#: The share of a run in which those searches are made. Then the atoms are left to settle.
REVIVAL_SHARE = 0.7
#: The default run: the fewest steps, the uses of a mean atom, and the most passes over the signals.
_STEPS, _USES, _EPOCHS = 1500, 5000, 300
#: The steps beyond which a lower rate fits better.
_SHORT_RUN = 500
#: The gains' highest peak rate, and the most that it may be times the steps. Their gradient cannot
#: see which atoms get chosen, so on atoms that are alike it leads them astray in the long run.
_GAIN_RATE, _GAIN_TRAVEL = 0.02, 4.0
#: Signals this many times further from 0 than from each other lose too many digits in float32.
_LARGEST_OFFSET = 1e4
#: What an exact code leaves of a signal of length 1.
_ROUNDING = 1e-5


class Fit:
    """The least squared error of the coder's own layers, which trains their gains too."""

    #: Adam's peak rate for the atoms, times √features.
    turning_rate = 0.17
    #: The squared sine between twins, as a share of that between an atom and its nearest.
    twin_gap = 0.4
    #: Whether codes should end with `nonzeros` atoms, and whether the loss is the coder's error.
    fills_budget = is_plain_error = True
    #: Whether an offset may start at the mean of the signals.
    is_centred = True

    def __init__(self, coder: SparseAutoencoder) -> None:
        self.coder = coder
        #: Each atom's `Trial.energy`, summed since the last search for wasted atoms, and before.
        self.energy = torch.zeros(2, self.weight.shape[1], device=self.weight.device)
        #: What else a checkpoint must hold, as plain numbers.
        self.memory: dict[str, Any] = {}

    @property
    def weight(self) -> Tensor:
        return self.coder.net.dictionary.weight

    @property
    def period(self) -> float:
        """The number of signals that it takes to tell which atoms are wasted."""
        return _REVIVAL_USES * self.weight.shape[1] / self.coder.nonzeros

    @torch.no_grad()
    def start(self, y: Tensor, random: np.random.Generator) -> None:
        """Sets the atoms from a sample of standardised signals."""
        self.weight.copy_(near_signals(y, self.weight.shape[1], random).T)

    @staticmethod
    def fewest_steps(atoms: int) -> int:
        return _STEPS

    def rates(self, steps: int) -> tuple[float, float]:
        """Adam's peak rates in a run of this length: for atoms and offset, and for gains."""
        rate = self.turning_rate * math.sqrt(min(1, _SHORT_RUN / steps) / self.coder.features)
        return rate, min(_GAIN_RATE, _GAIN_TRAVEL / steps)

    def prepared(self, signals: Array) -> Tensor:
        """A batch as training sees it."""
        return tamed(self.coder.standardise(signals))

    def trial(self, y: Tensor, step: int, steps: int, pool: Pool = torch.clone) -> Trial:
        """The loss of a prepared batch at this step of a run. It counts each atom's uses."""
        trial = self._trial(y, step, steps, pool)
        self.energy[0] += pool(trial.energy)
        self._last = y.detach(), trial.residual
        return trial

    def after_step(self, batches: int, progress: float, batch_size: int) -> bool:
        """Tidies the atoms at this share of a run. True if it looked for wasted ones to restart."""
        is_due = batches % max(_REVIVAL_STEPS, math.ceil(self.period / batch_size)) == 0
        if restarts := is_due and progress < REVIVAL_SHARE:
            self.restart(self.wasted(self.energy[0]), *self._last)
        if is_due:
            self.count_anew()
        self.constrain(self.weight)  # steps lengthen the atoms, which would slow their turning
        return restarts

    def _trial(self, y: Tensor, step: int, steps: int, pool: Pool) -> Trial:
        return squared_error(y, *self._explained(y))

    def _explained(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.coder.explain(y)

    @torch.no_grad()
    def exact_codes(self, y: Tensor, thorough: bool = False) -> Tensor:
        """Codes with at most `nonzeros` atoms each, rounded up, found without the layers."""
        coder = self.coder
        with warnings.catch_warnings():  # atoms that are still being learned leave much unexplained
            warnings.simplefilter("ignore", ConvergenceWarning)
            options: Any = {"nonnegative": coder.nonnegative, "thorough": thorough}
            return sparse_encode(coder.atoms, y, nonzeros=math.ceil(coder.nonzeros), **options)

    @staticmethod
    def pull(y: Tensor, x: Tensor, atoms: Tensor) -> Tensor | float:
        """What to add to yᵀx, to which the squared error fits the atoms."""
        return 0.0

    @staticmethod
    @torch.no_grad()
    def constrain(atoms: Tensor) -> None:
        """Moves each of these columns to the nearest allowed atom."""
        atoms /= atoms.square().sum(0).sqrt().clamp(min=1e-12)

    def wasted(self, energy: Tensor, y: Tensor | None = None) -> Tensor:
        """The numbers of the atoms that would be of more use elsewhere."""
        return redundant(self.weight.detach(), energy, self.coder.nonnegative, self.twin_gap, y)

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
    most_searched = 16  # with more atoms, a search takes ten times as long as a greedy pass
    is_centred = False  # that would give signals negative parts, which such atoms cannot make

    @torch.no_grad()
    def start(self, y: Tensor, random: np.random.Generator) -> None:
        super().start(y, random)
        purest = corners(y, self.weight.shape[1])
        self.weight[:, : len(purest)] = purest.T
        self.constrain(self.weight)

    @staticmethod
    def fewest_steps(atoms: int) -> int:
        return min(max(12 * atoms, 200), _STEPS)  # a few atoms start close

    def prepared(self, signals: Array) -> Tensor:
        return levelled(super().prepared(signals))

    @torch.no_grad()
    def exact_codes(self, y: Tensor, thorough: bool = False) -> Tensor:
        """Alike atoms mislead a greedy pass, so search: among many, only where a pass fails."""
        if thorough or self.weight.shape[1] <= self.most_searched:
            return super().exact_codes(y, thorough=True)
        x = super().exact_codes(y)
        errors = (y - x @ self.coder.atoms.T).norm(dim=1)
        if (is_poor := errors > 2 * errors.median() + _ROUNDING).any():
            x[is_poor] = super().exact_codes(y[is_poor], thorough=True)
        return x

    def _trial(self, y: Tensor, step: int, steps: int, pool: Pool) -> Trial:
        (x, prediction), atoms = self._explained(y), self.coder.atoms
        trial = squared_error(y, x, prediction)
        nearness = 2 * (self.pull(y.detach(), x, atoms.detach()) * atoms).sum() / len(y)
        return trial._replace(loss=trial.loss - nearness)

    def _explained(self, y: Tensor) -> tuple[Tensor, Tensor]:
        x, atoms = self.exact_codes(y), self.coder.atoms
        with torch.no_grad():
            x = self.coder.cut(y, Explanation(x, x @ atoms.T)).x
        return x, x @ atoms.T

    @staticmethod
    def pull(y: Tensor, x: Tensor, atoms: Tensor) -> Tensor:
        """Draws each atom towards the signals that use it.

        Any wider cone of atoms fits mixtures as well as their parts do, so errors drive the atoms
        outwards. The pull is the usual error along one direction, over the signals' spread about
        their mean. So it is 0 for exact atoms, and slight under noise that has no direction. Only
        the error outside the atoms' span counts, since the pull itself makes errors within it.
        """
        basis = torch.linalg.qr(atoms).Q
        residual = y - y @ basis @ basis.T
        common = normalize(y).mean(0).square().sum()
        spread = ((1 - common).clamp(min=1e-6) / common).sqrt()
        directions, length = normalize(residual), residual.norm(dim=1).median()
        # The rms cosine between different residuals is 1/√d if they fill d dimensions. Both Gram
        # matrices have the same sum of squares, so take the smaller.
        rows = directions if len(y) < y.shape[1] else directions.T
        squares = (rows @ rows.T).square().sum() - directions.square().sum()
        error = length * squares.relu().sqrt() / len(y)
        return error / spread.maximum(length) * y.T @ x

    @staticmethod
    @torch.no_grad()
    def constrain(atoms: Tensor) -> None:
        atoms.clamp_(min=0)
        atoms += ~atoms.any(0)  # an atom with nothing left becomes flat
        Fit.constrain(atoms)

    def wasted(self, energy: Tensor, y: Tensor | None = None) -> Tensor:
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

    turning_rate = Parts.turning_rate  # alike atoms lie close, and a quicker one overshoots them


def algorithm(aim: str, nonnegative_atoms: bool = False) -> type[Fit]:
    kinds = {"fit": (Fit, Parts), "features": (Features, NonNegativeFeatures)}
    return kinds[aim][bool(nonnegative_atoms)]


def objective_for(coder: SparseAutoencoder, nonnegative_atoms: bool = False) -> Fit:
    return algorithm(coder.aim, nonnegative_atoms)(coder)


def first_coder(
    sample: Tensor,
    random: np.random.Generator,
    options: dict[str, Any],
    nonnegative_atoms: bool = False,
) -> SparseAutoencoder:
    """An untrained coder in the units of these signals, whose atoms start from them."""
    with torch.random.fork_rng([]):
        coder = SparseAutoencoder(sample.shape[1], **options)
    objective = objective_for(coder, nonnegative_atoms)
    centre, scale = units(sample, objective.is_centred and coder.bias is not None)
    needs_double = centre.abs().max() > _LARGEST_OFFSET * scale or not 1e-30 < scale < 1e30
    dtype = sample.dtype if needs_double else coder.centre.dtype
    coder.centre, coder.scale = centre.to(dtype), scale.to(dtype)
    objective.start(tamed(coder.standardise(sample)), random)
    features, atoms = objective.weight.shape
    if 1 < min(features, atoms) <= coder.nonzeros:
        warnings.warn(
            f"nonzeros={coder.nonzeros} constrains nothing with {atoms} atoms of {features} "
            "features: many dictionaries fit equally well, so the atoms may be any mixtures of the "
            f"true ones. Ask for fewer than {min(features, atoms)} non-zeros.",
            stacklevel=2,
        )
    return coder


def usual_steps(
    signals: int | None,
    atoms: int,
    nonzeros: float,
    batch_size: int,
    nonnegative_atoms: bool = False,
) -> int:
    """The default length of training, for this many signals or for a stream of them."""
    fewest = algorithm("fit", nonnegative_atoms).fewest_steps(atoms)
    steps = max(fewest, math.ceil(_USES * atoms / (nonzeros * batch_size)))
    return steps if signals is None else min(steps, _EPOCHS * math.ceil(signals / batch_size))
