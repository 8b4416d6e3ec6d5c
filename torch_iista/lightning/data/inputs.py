"""A user's files and arrays as training tensors, which are in single precision."""

from os import PathLike

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torch_iista.files.arrays import ReadOptions, read_matrix, read_signals
from torch_iista.support.tensors import Array, as_tensor, require_finite

#: An array in memory, or the file that holds it.
Given = str | PathLike[str] | Array
#: Enough for a steady NMSE. More would only keep the converged baselines running.
_MOST_HELD_OUT = 2000


def is_file(given: object) -> bool:
    return isinstance(given, str | PathLike)


def label_of(given: object, name: str = "") -> str:
    """What a report or an error calls a file, or else the object that the argument `name` got."""
    if is_file(given) or given is None:
        return str(given)
    return name or f"given as {type(given).__name__}"


def load_matrix(
    path: Given, options: ReadOptions | None, as_complex: bool | None = False
) -> Tensor:
    """With `as_complex` None, real numbers stay real and complex ones complex."""
    if isinstance(path, str | PathLike):
        return _single(read_matrix(path, options, flag="data.matrix_read"), str(path), as_complex)
    return _single(_rows(path, None, "the matrix"), "the matrix", as_complex)


def load_signals(
    path: Given,
    length: int | None,
    options: ReadOptions | None,
    flag: str,
    as_complex: bool | None = False,
) -> Tensor:
    if isinstance(path, str | PathLike):
        return _single(
            read_signals(path, length, options, flag=f"data.{flag}"), str(path), as_complex
        )
    name = flag.removesuffix("_read")
    return _single(_rows(path, length, name), name, as_complex)


def _rows(array: Array, length: int | None, name: str) -> np.ndarray:
    rows = as_tensor(array, name)
    if rows.ndim != 2 or not rows.numel() or length not in (None, rows.shape[1]):
        raise ValueError(f"{name} must have shape (rows, {length or 'n'}), not {tuple(rows.shape)}")
    require_finite(rows, name)
    return rows.to(torch.promote_types(rows.dtype, torch.float32)).numpy(force=True)


def _single(array: np.ndarray, path: str, as_complex: bool | None) -> Tensor:
    if np.iscomplexobj(array) and as_complex is False:
        raise ValueError(
            f"{path} holds complex numbers, but this experiment takes real data. The synthetic "
            "one takes complex data with complex set to true"
        )
    as_complex = as_complex or np.iscomplexobj(array)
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
