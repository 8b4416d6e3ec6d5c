"""The usual size of signals, and what training does with those that are far from it."""

import math

from torch import Tensor

from torch_iista.support.tensors import norm, safe_divisor

#: A signal is an outlier beyond this many times the length within which nine in ten lie. In
#: training, one beyond this many times the mean length is massive, and is shortened.
_OUTLIER = 10.0
#: It is one too beyond a gap: where, in the furthest third, the lengths leap by this factor.
_GAP, _ORDINARY_SHARE = 3.0, 0.63
#: The largest share of a batch that massive signals keep. It is enough to earn them an atom.
_MASSIVE_SHARE = 1 / 64
#: As a share of the mean length. A fainter signal may be mere noise, so its direction counts less.
FAINT = 1 / _OUTLIER
#: Standardising can take an outlier beyond float32. It is first brought back to this size.
_LARGEST_ENTRY = 1e30


def units(sample: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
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
    """The mean of these lengths without the outliers. None of them may be 0."""
    return lengths[lengths <= _furthest_ordinary(lengths)].mean()


def tamed(y: Tensor) -> Tensor:
    """Standardised signals with only a few of the massive ones, the shorter the further out.

    Otherwise they would swamp their batch's gradient, and take much of its budget of atoms.
    """
    y = y.clamp(-_LARGEST_ENTRY, _LARGEST_ENTRY)
    lengths = safe_divisor(norm(y.detach(), (1,)))
    is_massive = lengths[:, 0] > _OUTLIER
    is_kept = ~is_massive | (is_massive.cumsum(0) <= math.ceil(_MASSIVE_SHARE * len(y)))
    return (y * (_OUTLIER / lengths).square().maximum(1 / lengths).clamp(max=1))[is_kept]


def levelled(y: Tensor) -> Tensor:
    """Standardised signals at unit length, so that a dark material counts as a bright one does."""
    return y / norm(y.detach(), (1,)).clamp(min=FAINT)


def _furthest_ordinary(distances: Tensor) -> Tensor:
    """A long tail is ordinary, as in patches of pictures. A crowd that stands apart is not."""
    ranked = distances[distances > 0].sort().values
    limit = _OUTLIER * ranked[int(0.9 * (len(ranked) - 1))]
    # A leap is measured across a hundredth of the signals, so that strays cannot bridge it.
    tail, stride = ranked[int(_ORDINARY_SHARE * len(ranked)) :], len(ranked) // 100 + 1
    before_gaps = tail[:-stride][tail[stride:] > _GAP * tail[:-stride]]
    is_crowd = len(before_gaps) and ranked[-2 * stride :][0] > _GAP * before_gaps[0]
    return limit.minimum(_GAP * before_gaps[0]) if is_crowd else limit
