"""Grey pictures as square patches, one a row."""

import math

import torch
from torch import Tensor


def to_patches(picture: Tensor, side: int) -> Tensor:
    """The tiles of a picture whose height and width are multiples of `side`, row by row.

    >>> to_patches(torch.arange(8).view(2, 4), 2)
    tensor([[0, 1, 4, 5],
            [2, 3, 6, 7]])
    """
    return picture.unfold(0, side, side).unfold(1, side, side).reshape(-1, side * side)


def from_patches(patches: Tensor, shape: torch.Size) -> Tensor:
    side = math.isqrt(patches.shape[-1])
    return patches.reshape(shape[0] // side, -1, side, side).transpose(1, 2).reshape(shape)


def dct_dictionary(side: int, frequencies: int) -> Tensor:
    """Unit-norm products of cosines, without the constant one: (side², frequencies² − 1).

    It is orthonormal when `frequencies` equals `side`, and overcomplete above that.
    """
    angles = torch.outer(
        torch.arange(side) + 0.5, torch.arange(frequencies) * math.pi / frequencies
    )
    waves = angles.cos()
    waves[:, 1:] -= waves[:, 1:].mean(0)
    waves /= waves.norm(dim=0)
    return torch.kron(waves, waves)[:, 1:]
