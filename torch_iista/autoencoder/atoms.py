"""Where a dictionary starts, which signals may move it how far, and which atoms are wasted."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_iista.autoencoder.model import SparseAutoencoder
from torch_iista.support.tensors import Array, as_tensor, norm, require_finite, safe_divisor

#: A signal is an outlier beyond this many times the distance within which nine in ten lie.
_OUTLIER = 10.0
#: In training, a signal beyond this many times the mean length is shortened.
_LONGEST = 10.0
#: Standardising can take an outlier beyond float32. It is first brought back to this size.
_LARGEST_ENTRY = 1e30
#: Signals this many times further from 0 than from each other lose too many digits in float32.
_LARGEST_OFFSET = 1e4
#: The squared sine between twins, as a share of that between an atom and its nearest, on median.
_TWIN_GAP = 0.4
#: An atom explains little below this share of what the median atom explains.
_WEAK = 0.1
#: The atoms that are compared with all others at a time.
_BLOCK = 512


def first_coder(
    sample: Tensor, random: np.random.Generator, options: dict[str, Any]
) -> SparseAutoencoder:
    """An untrained coder in the units of these signals, whose atoms start near some of them."""
    with torch.random.fork_rng([]):
        coder = SparseAutoencoder(sample.shape[1], **options)
    centre, scale = _units(sample, centred=coder.bias is not None)
    needs_double = centre.abs().max() > _LARGEST_OFFSET * scale or not 1e-30 < scale < 1e30
    dtype = sample.dtype if needs_double else coder.centre.dtype
    coder.centre, coder.scale = centre.to(dtype), scale.to(dtype)
    with torch.no_grad():
        weight = coder.net.dictionary.weight.T
        chosen = sample[np.resize(random.permutation(len(sample)), len(weight))]
        # Noise parts atoms that start from equal signals.
        noise = normalize(torch.from_numpy(random.standard_normal(weight.shape, np.float32)))
        weight.copy_(normalize(normalize(tamed(coder.standardise(chosen))) + 0.1 * noise))
    return coder


@torch.no_grad()
def start_from(coder: SparseAutoencoder, dictionary: Array) -> None:
    """Gives a coder the columns of this dictionary, at unit norm, as its atoms."""
    weight, given = coder.net.dictionary.weight, as_tensor(dictionary, "start")
    if given.shape != weight.shape or given.is_complex():
        raise ValueError(
            f"start must be a real matrix (features, atoms), here {tuple(weight.shape)}, not "
            f"{given.dtype} of shape {tuple(given.shape)}"
        )
    require_finite(given, "start")
    norms = norm(given.double(), (0,))
    if not norms.all():
        raise ValueError(f"atom {int(norms.argmin())} of the starting dictionary is all zero")
    weight.copy_(given / norms)


def tamed(y: Tensor) -> Tensor:
    """Standardised signals, with the outliers made shorter: the further out, the more so.

    Otherwise one of them would swamp its batch's gradient, and take much of its budget of atoms.
    """
    y = y.clamp(-_LARGEST_ENTRY, _LARGEST_ENTRY)
    lengths = safe_divisor(norm(y.detach(), (1,)))
    return y * (_LONGEST / lengths).square().maximum(1 / lengths).clamp(max=1)


def redundant(weight: Tensor, energy: Tensor, nonnegative: bool) -> Tensor:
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
    is_twin = 1 - torch.cat(nearest_stronger).square() < _TWIN_GAP * usual_gap
    return order[is_twin | (energy[order] <= _WEAK * energy.median())]


def _units(sample: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    """The mean of the signals and their mean distance from it, both without outliers."""
    sample = sample.double()
    middle = sample[:: len(sample) // 512 + 1].median(0).values if centred else 0 * sample[0]
    distances = norm(sample - middle, (1,)).flatten()
    if not distances.any():
        cause = "constant: all of them are equal" if centred else "all zero"
        cause = "only one sample" if centred and len(sample) == 1 else cause
        raise ValueError(f"the signals are {cause}, so there is nothing to learn")
    usual = distances[distances > 0].quantile(0.9, interpolation="lower")
    sample = sample[distances <= _OUTLIER * usual]
    centre = sample.mean(0) if centred else middle
    distances = norm(sample - centre, (1,))
    return centre, distances[distances > 0].mean()
