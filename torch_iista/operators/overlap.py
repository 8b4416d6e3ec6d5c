"""How much the atoms of an operator overlap, measured from a few columns of G = WᴴA."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_iista.support.tensors import safe_divisor, squares

#: The γ at which a whitened operator is measured, and which the self-tuning form takes by default,
#: as a share of the mean of A's squared singular values.
USUAL_DAMPING = 0.15
#: The atoms whose overlap is measured where each one costs as much as a step.
_PROBED_ATOMS = 3
#: An atom repeats another if their cosine is this near to ±1, and no third one has a cosine between
#: that and the second number, as on a fine grid, whose atoms can and must be told apart.
_REPEAT, _APART = 0.03, 0.9


class Factors:
    """What is derived from a matrix. For a batch of them, every tensor starts with its shape."""


class Overlap(Factors):
    """A few numbers for each operator, which keep the dimensions of a code.

    Args:
        gram: the product with G, for unit-norm atoms.
        picked: codes with a single 1 each, as `single_atoms` makes them.
        code_ndim: the dimensions of one code.
        merges: whether to measure it too with atoms that repeat each other counted as one.
    """

    def __init__(
        self, gram: Callable[[Tensor], Tensor], picked: Tensor, code_ndim: int, merges: bool = False
    ) -> None:
        columns, dims = gram(picked), tuple(range(-code_ndim, 0))
        own = (columns * picked).real.sum(dims, keepdim=True)
        is_used = (own > 0).to(own.dtype)
        count = safe_divisor(is_used.sum(0))
        energy = squares(columns).sum(dims, keepdim=True).sum(0)
        #: G's effective rank, trace(G)²/‖G‖², as a share of the atoms.
        self.rank_share = safe_divisor(own.sum(0)) ** 2 / safe_divisor(count * energy)
        others = (columns * (1 - picked)).abs()

        def coherence(others: Tensor) -> Tensor:
            nearest = others.amax(dims, keepdim=True) / safe_divisor(own)
            return (nearest.clamp(max=1) * is_used).sum(0) / count

        #: The mean of each atom's largest cosine with another.
        self.coherence = coherence(others)
        if merges:
            is_repeat = (others - own).abs() < _REPEAT * own
            rest = others.masked_fill(is_repeat, 0).amax(dims, keepdim=True)
            is_repeat = is_repeat & (rest < _APART * own)
            distinct = (is_used / (1 + is_repeat.sum(dims, keepdim=True))).sum(0)
            #: The atoms for each distinct one, and the coherence among the distinct ones.
            self.repeats = count / safe_divisor(distinct)
            self.distinct_coherence = coherence(others.masked_fill(is_repeat, 0))


def single_atoms(shape: Sequence[int], most: int, like: Tensor, batch_ndim: int = 0) -> Tensor:
    """Up to `most` codes (k, 1, ..., 1, *shape) with a single 1 each, spread over the atoms."""
    n = math.prod(shape)
    count = min(n, most)
    # A step of the golden ratio within each stretch avoids any period that the atoms have.
    turns = torch.arange(count, device=like.device)
    places = (turns * n + (turns * 618 + 500) % 1000 * (n - count) // 1000) // count
    codes = places[:, None] == torch.arange(n, device=like.device)
    return codes.to(like.dtype).reshape(count, *[1] * batch_ndim, *shape)


def overlap_of_matrix(gram: Callable[[Tensor], Tensor], A: Tensor, merges: bool = False) -> Overlap:
    """From every atom, unless that would take much more memory or time than A's other factors."""
    m, n = A.shape[-2:]
    return Overlap(gram, single_atoms((n,), min(max(64, 2 * m), 1024), A, A.ndim - 2), 1, merges)


def probed_overlap(
    gram: Callable[[Tensor], Tensor], zeros: Tensor, code_ndim: int, merit: Tensor | None = None
) -> Overlap:
    """From a few atoms, for an operator that may need the whole batch of `zeros` at once.

    They are spread evenly, or are those of each signal that have the highest `merit`.
    """
    if merit is None:
        shape = zeros.shape[-code_ndim:]
        picked = single_atoms(shape, _PROBED_ATOMS, zeros, zeros.ndim - code_ndim)
    else:
        flat = merit.flatten(-code_ndim)
        places = flat.topk(min(_PROBED_ATOMS, flat.shape[-1])).indices.movedim(-1, 0)
        picked = places[..., None] == torch.arange(flat.shape[-1], device=flat.device)
        picked = picked.to(zeros.dtype).unflatten(-1, merit.shape[-code_ndim:])
    return Overlap(lambda x: torch.stack([gram(zeros + each) for each in x]), picked, code_ndim)
