"""The ways to code a training batch, and the loss that each gives the atoms."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_iista.autoencoder.model import SparseAutoencoder
from torch_iista.encoder import sparse_encode
from torch_iista.operators.listed import sums_by_bag
from torch_iista.support.stopping import ConvergenceWarning
from torch_iista.support.tensors import full_precision, safe_divisor

#: The shares of the atoms, the commonest first, whose errors are added up, and each one's weight.
_NESTS = {1 / 64: 0.5, 1 / 16: 0.5, 1 / 4: 0.5, 1: 1.0}
#: The most atoms that one signal trains, as a multiple of `nonzeros`.
_CAP = 2.5
#: The budget of training is at most this many times what the coder keeps, so that it can grow.
_SLACK = 1.15
#: A greedy pass errs among alike atoms, but beyond this many a search takes ten times as long.
_MOST_SEARCHED = 16
#: `pull` falls from the first to the last over this share of a run.
_FIRST_PULL, _LAST_PULL, _EASING_SHARE = 0.3, 0.07, 0.6
#: It follows this power of the signals' mean cosine with their mean, which is a half at 19°.
_FALLOFF = 12


class Trial(NamedTuple):
    """How the atoms did on a batch of standardised signals. Only the loss has a gradient."""

    loss: Tensor
    residual: Tensor
    #: How much each atom was used: its squared coefficients summed, or in `nested` their number.
    energy: Tensor


def through_layers(coder: SparseAutoencoder, y: Tensor) -> Trial:
    """The squared error of the coder itself, which trains its gains too."""
    x, prediction = coder.explain(y)
    return _squared_error(x, y - prediction)


def with_exact_codes(coder: SparseAutoencoder, y: Tensor, progress: float) -> Trial:
    """For non-negative atoms, which are alike and so would bend to suit the layers."""
    x, atoms = exact_codes(coder, y, are_alike=True), coder.atoms
    trial = _squared_error(x, y - x @ atoms.T)
    nearness = 2 * (pull(y, x, progress) * atoms).sum() / len(y)
    return trial._replace(loss=trial.loss - nearness)


@torch.no_grad()
def pull(y: Tensor, x: Tensor, progress: float) -> Tensor:
    """What draws each non-negative atom to the signals that use it, at this share of a run.

    Any wider cone of atoms fits mixtures as well as their parts do, so the error alone lets atoms
    drift outwards. A strong pull frees those that began on outliers, and a weak one leaves little
    bias. Unlike signals pull less, since they fix their atoms well and would draw them together.
    """
    strength = _FIRST_PULL * (_LAST_PULL / _FIRST_PULL) ** min(progress / _EASING_SHARE, 1)
    return strength * normalize(y).mean(0).norm() ** _FALLOFF * y.T @ x


def nested(coder: SparseAutoencoder, y: Tensor, uses: Tensor, kept: float = math.inf) -> Trial:
    """The error of one layer's codes, plus those of only the atoms with the most `uses`.

    Further layers would cancel the interference of features that have no atom, and the atoms would
    drift to help them. The nests, as in Matryoshka autoencoders, stop a rare
    atom from absorbing a common one that fires with it.

    `kept` is the mean number of atoms that have stood out of late. A budget far above it would be
    spent on chance, and the atoms would learn that.
    """
    weight, levels = coder.net.dictionary.weight, len(_NESTS)  # training keeps it at unit norm
    budget = min(coder.nonzeros, _SLACK * max(kept, 1))
    with full_precision(weight.device):
        signals, atoms, x = _largest(coder, y.detach() @ weight.detach(), budget)
        ranks = uses.argsort(descending=True, stable=True).argsort()[atoms]
        level = sum(ranks >= share * len(uses) for share in _NESTS)
        # One bag for what each nest adds to each signal.
        bags, order = (signals * levels + level).sort(stable=True)
        added = sums_by_bag(weight.T.to(x.dtype), atoms[order], x[order], bags, len(y) * levels)
    parts = added.view(len(y), levels, -1).cumsum(1)
    # Atoms that overlap count the same thing twice, which one factor for each signal makes good.
    whole = parts[:, -1].detach()
    factor = (whole * y.detach()).sum(1) / safe_divisor(whole.square().sum(1))
    errors = y[:, None] - factor[:, None, None] * parts
    loss = (errors.square().sum((0, 2)) * y.new_tensor([*_NESTS.values()])).sum() / len(y)
    counts = torch.zeros_like(uses).index_add_(0, atoms, (x != 0).to(uses))
    return Trial(loss, errors[:, -1].detach(), counts)


def _largest(coder: SparseAutoencoder, z: Tensor, budget: float) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, columns and values of the entries that the whole batch's budget pays for."""
    most = min(math.ceil(coder.nonzeros * (1 if coder.per_signal else _CAP)), z.shape[1])
    sizes, atoms = (z.relu_() if coder.nonnegative else z.abs()).topk(most, sorted=False)
    places = sizes.flatten().topk(round(budget * len(z)), sorted=False).indices
    signals, atoms = places // most, atoms.flatten()[places]
    return signals, atoms, z[signals, atoms]


@torch.no_grad()
def exact_codes(coder: SparseAutoencoder, y: Tensor, are_alike: bool) -> Tensor:
    """Codes of standardised signals, each with at most `nonzeros` atoms, rounded up."""
    atoms, count = coder.atoms, math.ceil(coder.nonzeros)
    thorough = are_alike and atoms.shape[1] <= _MOST_SEARCHED
    with warnings.catch_warnings():  # atoms that are still being learned leave signals unexplained
        warnings.simplefilter("ignore", ConvergenceWarning)
        return sparse_encode(
            atoms, y.detach(), nonzeros=count, nonnegative=coder.nonnegative, thorough=thorough
        )


def _squared_error(x: Tensor, residual: Tensor) -> Trial:
    loss = residual.square().sum() / len(residual)
    return Trial(loss, residual.detach(), x.detach().square().sum(0))
