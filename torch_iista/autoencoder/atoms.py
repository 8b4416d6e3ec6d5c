"""Where a dictionary starts, which signals may move it how far, and which atoms are wasted."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torch_iista.autoencoder.model import SparseAutoencoder
from torch_iista.support.tensors import Array, as_tensor, norm, require_finite, safe_divisor

#: A signal is an outlier beyond this many times the distance within which nine in ten lie.
_OUTLIER = 10.0
#: It is one too beyond a gap: where, in the furthest third, the distances leap by this factor.
_GAP, _ORDINARY_SHARE = 3.0, 0.63
#: In training, a signal beyond this many times the mean length is massive, and is shortened.
_LONGEST = 10.0
#: The largest share of a batch that massive signals keep. It is enough to earn them an atom.
_MASSIVE_SHARE = 1 / 64
#: As a share of the mean length. A fainter signal may be mere noise, so its direction counts less.
FAINT = 0.1
#: Standardising can take an outlier beyond float32. It is first brought back to this size.
_LARGEST_ENTRY = 1e30
#: Signals this many times further from 0 than from each other lose too many digits in float32.
_LARGEST_OFFSET = 1e4
#: An atom explains little below this share of what the median atom explains.
_WEAK = 0.1
#: The atoms that are compared with all others at a time.
_BLOCK = 512


def first_coder(
    sample: Tensor, random: np.random.Generator, options: dict[str, Any], centred: bool = True
) -> SparseAutoencoder:
    """An untrained coder in the units of these signals, whose atoms start near some of them."""
    with torch.random.fork_rng([]):
        coder = SparseAutoencoder(sample.shape[1], **options)
    centre, scale = _units(sample, centred and coder.bias is not None)
    needs_double = centre.abs().max() > _LARGEST_OFFSET * scale or not 1e-30 < scale < 1e30
    dtype = sample.dtype if needs_double else coder.centre.dtype
    coder.centre, coder.scale = centre.to(dtype), scale.to(dtype)
    with torch.no_grad():
        weight, y = coder.net.dictionary.weight.T, tamed(coder.standardise(sample))
        chosen = normalize(y[random.permutation(len(y))[: len(weight)]])
        # Noise parts atoms that start from equal signals, and is all that the others start from.
        noise = normalize(torch.from_numpy(random.standard_normal(weight.shape, np.float32)))
        weight.copy_(normalize(pad(chosen, (0, 0, 0, len(weight) - len(chosen))) + 0.1 * noise))
    _warn_if_unconstrained(coder)
    return coder


def _warn_if_unconstrained(coder: SparseAutoencoder) -> None:
    features, atoms = coder.net.dictionary.weight.shape
    if 1 < min(features, atoms) <= coder.nonzeros:
        warnings.warn(
            f"nonzeros={coder.nonzeros} constrains nothing with {atoms} atoms of {features} "
            "features: many dictionaries fit equally well, so the atoms may be any mixtures of the "
            f"true ones. Ask for fewer than {min(features, atoms)} non-zeros.",
            stacklevel=3,
        )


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


def tamed(y: Tensor) -> Tensor:
    """Standardised signals with only a few of the massive ones, the shorter the further out.

    Otherwise they would swamp their batch's gradient, and take much of its budget of atoms.
    """
    y = y.clamp(-_LARGEST_ENTRY, _LARGEST_ENTRY)
    lengths = safe_divisor(norm(y.detach(), (1,)))
    is_massive = lengths[:, 0] > _LONGEST
    is_kept = ~is_massive | (is_massive.cumsum(0) <= math.ceil(_MASSIVE_SHARE * len(y)))
    return (y * (_LONGEST / lengths).square().maximum(1 / lengths).clamp(max=1))[is_kept]


def redundant(weight: Tensor, energy: Tensor, nonnegative: bool, twin_gap: float = 0.4) -> Tensor:
    """The numbers of the atoms that explain little or have a stronger twin, the weakest first.

    `energy` is the sum of each atom's squared coefficients.
    Two atoms are twins if they are far closer than an atom usually is to its nearest neighbour.
    """
    order = energy.argsort(stable=True)
    atoms, nearest, nearest_stronger = normalize(weight.T[order]), [], []
    for first in range(0, len(atoms), _BLOCK):
        cosines = atoms[first : first + _BLOCK] @ atoms.T
        cosines = cosines.relu_() if nonnegative else cosines.abs_()
        cosines.diagonal(first).zero_()
        nearest.append(cosines.amax(1))
        nearest_stronger.append(cosines.triu_(first).amax(1))
    usual_gap = 1 - torch.cat(nearest).median().square()
    is_twin = 1 - torch.cat(nearest_stronger).square() < twin_gap * usual_gap
    return order[is_twin | (energy[order] <= _WEAK * energy.median())]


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


def _units(sample: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    """The mean of the signals and their mean distance from it, both without outliers."""
    sample = sample.double()
    middle = sample[:: len(sample) // 512 + 1].median(0).values if centred else 0 * sample[0]
    distances = norm(sample - middle, (1,)).flatten()
    if not distances.any():
        cause = "constant: all of them are equal" if centred else "all zero"
        cause = "only one sample" if centred and len(sample) == 1 else cause
        raise ValueError(f"the signals are {cause}, so there is nothing to learn")
    sample = sample[distances <= _furthest_ordinary(distances)]
    centre = sample.mean(0) if centred else middle
    distances = norm(sample - centre, (1,))
    return centre, distances[distances > 0].mean()


def usual_length(lengths: Tensor) -> Tensor:
    """The mean of these lengths, without zeros and outliers."""
    return lengths[(lengths > 0) & (lengths <= _furthest_ordinary(lengths))].mean()


def _furthest_ordinary(distances: Tensor) -> Tensor:
    """A long tail is ordinary, as in patches of pictures. A crowd that stands apart is not."""
    ranked = distances[distances > 0].sort().values
    limit = _OUTLIER * ranked[int(0.9 * (len(ranked) - 1))]
    # A leap is measured across a hundredth of the signals, so that strays cannot bridge it.
    tail, stride = ranked[int(_ORDINARY_SHARE * len(ranked)) :], len(ranked) // 100 + 1
    before_gaps = tail[:-stride][tail[stride:] > _GAP * tail[:-stride]]
    is_crowd = len(before_gaps) and ranked[-2 * stride :][0] > _GAP * before_gaps[0]
    return limit.minimum(_GAP * before_gaps[0]) if is_crowd else limit
