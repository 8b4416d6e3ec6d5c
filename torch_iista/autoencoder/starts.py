"""Where atoms start, and which of them are wasted and should start again."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torch_iista.autoencoder.model import SparseAutoencoder
from torch_iista.autoencoder.scale import FAINT
from torch_iista.support.tensors import Array, as_tensor, norm, require_finite

#: An atom explains little below this share of what the median atom explains.
_WEAK = 0.1
#: The atoms that are compared with all others at a time.
_BLOCK = 512


def near_signals(y: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """`count` atoms as rows, each near one of these signals."""
    chosen = normalize(y[random.permutation(len(y))[:count]])
    # Noise parts atoms that start from equal signals, and is all that the others start from.
    noise = normalize(torch.from_numpy(random.standard_normal((count, y.shape[1]), np.float32)))
    return normalize(pad(chosen, (0, 0, 0, count - len(chosen))) + 0.1 * noise)


@torch.no_grad()
def start_from(
    coder: SparseAutoencoder, dictionary: Array, nonnegative_atoms: bool = False
) -> None:
    """Gives a coder the columns of this dictionary, at unit norm, as its atoms."""
    weight, given = coder.net.dictionary.weight, as_tensor(dictionary, "start")
    if given.shape != weight.shape or given.is_complex():
        raise ValueError(
            f"start must be a real matrix (features, atoms), here {tuple(weight.shape)}, not "
            f"{given.dtype} of shape {tuple(given.shape)}"
        )
    require_finite(given, "start")
    if nonnegative_atoms and given.min() < 0:
        raise ValueError(
            f"start has negative entries, down to {given.min():.3g}, but nonnegative_atoms=True"
        )
    norms = norm(given.double(), (0,))
    if not norms.all():
        raise ValueError(f"atom {int(norms.argmin())} of the starting dictionary is all zero")
    weight.copy_(given / norms)


def redundant(
    weight: Tensor, energy: Tensor, nonnegative: bool, twin_gap: float, y: Tensor | None = None
) -> Tensor:
    """The numbers of the atoms that explain little or have a stronger twin, the weakest first.

    `energy` is the sum of each atom's squared coefficients. Two atoms are twins if they are far
    closer than an atom usually is to its nearest neighbour. All atoms may have started alike, so
    they are twins too if they are far closer than as many of the signals `y` are.
    """
    order = energy.argsort(stable=True)
    gaps, to_stronger = _gaps(weight.T[order], nonnegative)
    usual = gaps.median()
    if y is not None and len(y := y[y.any(1)][: len(order)]) > 1:
        usual = usual.maximum(_gaps(y, nonnegative)[0].median())
    return order[(to_stronger < twin_gap * usual) | (energy[order] <= _WEAK * energy.median())]


def _gaps(rows: Tensor, nonnegative: bool) -> tuple[Tensor, Tensor]:
    """The squared sine from each row to the nearest other row, and to the nearest later one."""
    rows, nearest, nearest_later = normalize(rows), [], []
    for first in range(0, len(rows), _BLOCK):
        cosines = rows[first : first + _BLOCK] @ rows.T
        cosines = cosines.relu_() if nonnegative else cosines.abs_()
        cosines.diagonal(first).zero_()
        nearest.append(cosines.amax(1))
        nearest_later.append(cosines.triu_(first).amax(1))
    return 1 - torch.cat(nearest).square(), 1 - torch.cat(nearest_later).square()


def corners(y: Tensor, count: int) -> Tensor:
    """Up to `count` signals that are least like mixtures of the others, less their noise.

    This is the successive projection algorithm, in the subspace where the signals mostly lie.
    """
    y = normalize(y[y.norm(dim=1) > FAINT])
    basis = torch.linalg.eigh(y.T @ y).eigenvectors.flip(1)[:, : min(count, len(y))]
    points = y @ basis
    # On a plane across the leading direction, mixtures lie between their parts.
    left, found = points / points[:, :1].abs().clamp(min=FAINT), []
    for _ in range(basis.shape[1]):
        found.append(int(left.norm(dim=1).argmax()))
        direction = normalize(left[found[-1]], dim=0)
        left -= (left @ direction).outer(direction)
    return points[found] @ basis.T
