"""The losses that train atoms."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_iista.autoencoder.model import SparseAutoencoder
from torch_iista.operators.listed import sums_by_bag
from torch_iista.support.tensors import full_precision, safe_divisor

#: The shares of the atoms, the commonest first, whose errors are added up, and each one's weight.
_NESTS = {1 / 64: 0.5, 1 / 16: 0.5, 1 / 4: 0.5, 1: 1.0}
#: The most atoms that one signal trains, as a multiple of `nonzeros`.
_CAP = 2.5
#: The budget of training is at most this many times what the coder keeps, so that it can grow.
_SLACK = 1.1


class Trial(NamedTuple):
    """How the atoms did on a batch of standardised signals. Only the loss has a gradient."""

    loss: Tensor
    residual: Tensor
    #: How much each atom was used: its squared coefficients summed, or in `nested` their number.
    energy: Tensor


def squared_error(y: Tensor, x: Tensor, prediction: Tensor) -> Trial:
    residual = y - prediction
    return Trial(residual.square().sum() / len(y), residual.detach(), x.detach().square().sum(0))


def nested(coder: SparseAutoencoder, y: Tensor, uses: Tensor, kept: float = math.inf) -> Trial:
    """The error of one layer's codes, plus those of only the atoms with the most `uses`.

    These nests, as in Matryoshka autoencoders, stop a rare atom from absorbing a common one that
    fires with it.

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
