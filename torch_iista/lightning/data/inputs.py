"""A user's files as training tensors, which are in single precision."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torch_iista.files.arrays import ReadOptions, read_matrix, read_signals

#: Enough for a steady NMSE. More would only keep the converged baselines running.
_MOST_HELD_OUT = 2000


def load_matrix(path: str, options: ReadOptions | None, as_complex: bool = False) -> Tensor:
    return _single(read_matrix(path, options, flag="data.matrix_read"), path, as_complex)


def load_signals(
    path: str, length: int | None, options: ReadOptions | None, flag: str, as_complex: bool = False
) -> Tensor:
    return _single(read_signals(path, length, options, flag=f"data.{flag}"), path, as_complex)


def _single(array: np.ndarray, path: str, as_complex: bool) -> Tensor:
    if np.iscomplexobj(array) and not as_complex:
        raise ValueError(
            f"{path} holds complex numbers, but the experiments take real data, except for the "
            "synthetic one with complex set to true"
        )
    largest = float(np.abs(array).max(initial=0))
    if largest == 0:
        raise ValueError(f"{path} holds only zeros")
    if not 1e-15 < largest < 1e15:
        raise ValueError(
            f"the largest entry of {path} is {largest:.1e}, whose square is out of range for "
            "training in float32: rescale the data"
        )
    return torch.from_numpy(np.array(array, np.complex64 if as_complex else np.float32, order="C"))


def split(random: Generator, count: int, held_out: float, source: str) -> list[np.ndarray]:
    """Shuffled indices for training, validation and test. The last two get `held_out` each."""
    if not 0 < held_out < 0.5:
        raise ValueError(f"held_out must lie in (0, 0.5), not {held_out}")
    if count < 3:
        raise ValueError(
            f"{source}: found {count}, but training, validation and test need one each"
        )
    size = min(max(1, int(held_out * count)), _MOST_HELD_OUT)
    return np.split(random.permutation(count), [count - 2 * size, count - size])
