"""The ways to code a training batch, and the loss that each gives the atoms."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_iista.autoencoder.model import SparseAutoencoder
from torch_iista.encoder import sparse_encode


class Trial(NamedTuple):
    """How the atoms did on a batch of standardised signals. Only the loss has a gradient."""

    loss: Tensor
    residual: Tensor
    #: Each atom's squared coefficients, summed.
    energy: Tensor


def through_layers(coder: SparseAutoencoder, y: Tensor) -> Trial:
    """The squared error of the coder itself, which trains its gains too."""
    x, prediction = coder.explain(y)
    return _squared_error(x, y - prediction)


def with_exact_codes(coder: SparseAutoencoder, y: Tensor) -> Trial:
    """The squared error of the best codes. Atoms that are alike would bend to suit the layers."""
    x = exact_codes(coder, y)
    return _squared_error(x, y - x @ coder.atoms.T)


@torch.no_grad()
def exact_codes(coder: SparseAutoencoder, y: Tensor) -> Tensor:
    """Codes of standardised signals, each with at most `nonzeros` atoms, rounded up."""
    count = math.ceil(coder.nonzeros)
    return sparse_encode(coder.atoms, y.detach(), nonzeros=count, nonnegative=coder.nonnegative)


def _squared_error(x: Tensor, residual: Tensor) -> Trial:
    loss = residual.square().sum() / len(residual)
    return Trial(loss, residual.detach(), x.detach().square().sum(0))
