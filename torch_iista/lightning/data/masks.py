"""Leaving out signals, such as padding, from an array or from each batch of a stream."""

import itertools
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np

from torch_iista.support.tensors import as_tensor


def kept_rows(mask: Any, shape: tuple[int, ...], name: str = "mask") -> np.ndarray:
    """The numbers of the rows that a mask keeps, of signals with this shape (..., features)."""
    flags = as_tensor(mask, name).cpu()
    if flags.shape != shape[:-1]:
        raise ValueError(
            f"{name} needs one entry for each signal, so its shape must be {shape[:-1]}, not "
            f"{tuple(flags.shape)}"
        )
    if not ((flags == 0) | (flags == 1)).all():
        raise ValueError(f"{name} must hold only True and False, or 1 and 0")
    return flags.flatten().nonzero()[:, 0].numpy()


def with_masks(source: Any, mask: Any) -> Iterator[tuple[Any, Any]]:
    """Each item of a stream with its own mask, or with None if there is no `mask`."""
    if mask is None or callable(mask):
        return ((item, None if mask is None else mask(item)) for item in source)
    if not isinstance(mask, Iterable):
        raise TypeError(f"mask must be an iterable of masks or a function, not {mask!r}")
    if isinstance(source, list | tuple) and isinstance(mask, Sized) and len(mask) != len(source):
        raise ValueError(f"mask has {len(mask)} entries, but there are {len(source)} batches")
    return zip(source, itertools.chain(mask, _ran_out()), strict=False)


def _ran_out() -> Iterator[Any]:
    raise ValueError(
        "mask ran out before the signals did. If they are read more than once, give a list of "
        "masks or a function of the batch, not a generator"
    )
    yield
