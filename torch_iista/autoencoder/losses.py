"""The ways to code a training batch, and the loss that each gives the atoms."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_iista.autoencoder.model import SparseAutoencoder
from torch_iista.encoder import sparse_encode
from torch_iista.operators import Matrix
from torch_iista.operators.listed import ListedAtoms
from torch_iista.support.tensors import full_precision, safe_divisor

#: The shares of the atoms, the commonest first, whose errors are added up, and each one's weight.
_NESTS = {1 / 64: 0.5, 1 / 16: 0.5, 1 / 4: 0.5, 1: 1.0}
#: The most atoms that one signal trains, as a multiple of `nonzeros`.
_CAP = 2.5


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


def with_exact_codes(coder: SparseAutoencoder, y: Tensor) -> Trial:
    """The squared error of the best codes. Atoms that are alike would bend to suit the layers."""
    x = exact_codes(coder, y)
    return _squared_error(x, y - x @ coder.atoms.T)


def nested(coder: SparseAutoencoder, y: Tensor, uses: Tensor) -> Trial:
    """The error of one layer's codes, plus those of only the atoms with the most `uses`.

    Further layers would cancel the interference of features that have no atom, and the atoms would
    drift to help them. The nests, as in Matryoshka autoencoders, stop a rare
    atom from absorbing a common one that fires with it.
    """
    weight = coder.net.dictionary.weight
    with full_precision(weight.device):
        matrix = Matrix(weight)
        with torch.no_grad():
            x, atoms = _largest(coder, y @ weight / matrix.atom_norms)
        listed = ListedAtoms(matrix, atoms, products=len(_NESTS))
        ranks = uses.argsort(descending=True, stable=True).argsort()[atoms]
        parts = [listed(x * (ranks < share * len(uses))) for share in _NESTS]
    # Atoms that overlap count the same thing twice, which one factor for each signal makes good.
    with torch.no_grad():
        whole = parts[-1]
        factor = (whole * y).sum(1, True) / safe_divisor(whole.square().sum(1, True))
    errors = [y - factor * part for part in parts]
    losses = [
        each * error.square().sum() for each, error in zip(_NESTS.values(), errors, strict=True)
    ]
    counts = torch.zeros_like(uses).index_add_(0, atoms.flatten(), (x != 0).flatten().to(uses))
    return Trial(torch.stack(losses).sum() / len(y), errors[-1].detach(), counts)


def _largest(coder: SparseAutoencoder, z: Tensor) -> tuple[Tensor, Tensor]:
    """Lists of values and their atoms, with zeros for those that the batch's budget leaves out."""
    length = min(math.ceil(coder.nonzeros * (1 if coder.per_signal else _CAP)), z.shape[1])
    z = z.relu_() if coder.nonnegative else z
    sizes, atoms = z.abs().topk(length, sorted=False)
    least = sizes.flatten().kthvalue(sizes.numel() - round(coder.nonzeros * len(z)) + 1).values
    return z.gather(1, atoms).where(sizes >= least, 0), atoms


@torch.no_grad()
def exact_codes(coder: SparseAutoencoder, y: Tensor) -> Tensor:
    """Codes of standardised signals, each with at most `nonzeros` atoms, rounded up."""
    count = math.ceil(coder.nonzeros)
    return sparse_encode(coder.atoms, y.detach(), nonzeros=count, nonnegative=coder.nonnegative)


def _squared_error(x: Tensor, residual: Tensor) -> Trial:
    loss = residual.square().sum() / len(residual)
    return Trial(loss, residual.detach(), x.detach().square().sum(0))
