"""Signals to learn a dictionary from: rows of an array of any size, or a stream of batches."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_iista.lightning.data.masks import kept_rows, with_masks
from torch_iista.lightning.data.stepped import SteppedData, Stream
from torch_iista.support.tensors import as_tensor, is_finite, working_dtype

_VALIDATION_SIGNALS = 1024
#: How many numbers of an array are checked before training, and how many of them at a time.
_CHECKED, _CHUNK = 2**30, 2**22
#: A stream is shuffled in a pool of this many signals, or of this many numbers if that is less.
_POOL_SIGNALS, _POOL_NUMBERS = 2**16, 2**27
#: A stream may never end, so a mask that leaves nothing of this many batches is taken to be empty.
_MOST_EMPTY_BATCHES = 10_000
_NOTHING_LEFT = "mask leaves no signals to learn from: it must be True for those to keep"


class SignalData(SteppedData[Tensor]):
    """What `DictionaryModule` trains on. A subclass defines `draw` and sets `validation`."""

    #: How many training signals there are, if that is known.
    count: int | None = None

    def sample(self, count: int) -> Tensor:
        """Up to `count` training signals as rows. Each count has its own draw, on every rank."""
        steps = range(math.ceil(count / self.batch_size))
        batches = [self.draw(self.random(Stream.SETUP, step, count)) for step in steps]
        return torch.cat(batches)[:count]


def signal_data(
    signals: Any, batch_size: int = 256, steps_per_epoch: int = 100, seed: int = 0, mask: Any = None
) -> SignalData:
    """The data module for `DictionaryModule`, from anything that `learn_dictionary` takes.

    An array, a DataFrame or a sparse matrix is read in a shuffled order, each row once in a pass.
    Batches lose any labels, and are shuffled through a pool. An iterable that ends is started
    again. A generator cannot be, so training goes on with the pool, and warns if signals left it.

    NaN, no signals, constant data and batches of different widths are errors. The check before
    training reads an array's first 2³⁰ numbers, or a stream's first pool, and a later fault raises
    when its batch is read. A checkpoint knows its array again, but of a stream only the width.

    A signal is *massive* if it lies over ten times as far from the mean as is usual. Training sees
    only a few of those, scaled down. So they do no harm while they are under a third of the data,
    but they are not fitted closely either. If they are what you want to learn, mask the others.

    Args:
        signals: An array (..., features), the path of a `.npy` file, or an iterable of batches.
        batch_size: Signals in each training step, for each process.
        steps_per_epoch: Steps from one validation and checkpoint to the next.
        seed: Decides all that is random.
        mask: False or 0 for the signals to leave out, which may hold anything. For an array its
            shape is `signals.shape[:-1]`. For batches it is an iterable with a mask for each, or a
            function from each item to its mask, such as `lambda item: item[1]`.
    """
    if isinstance(signals, str | PathLike):
        if Path(signals).suffix != ".npy":
            raise ValueError(f"{signals}: only a .npy file can be given by name; read others first")
        signals = np.load(signals, mmap_mode="r")
    if hasattr(signals, "shape"):
        mask = mask(signals) if callable(mask) else mask
        return ArrayData(signals, batch_size, steps_per_epoch, seed, mask)
    if not (isinstance(signals, Iterable) or hasattr(signals, "__getitem__")):
        raise TypeError(f"signals must be an array or an iterable of batches, not {signals!r}")
    read = partial(_batches, signals, mask)
    batches = read()
    head, rows = [], 0
    for batch in batches:
        head.append(batch)
        rows += len(batch)
        # A list is in memory already, so it can be shuffled whole.
        is_full = rows >= max(2 * batch_size, min(_POOL_SIGNALS, _POOL_NUMBERS // batch.shape[1]))
        if is_full and not isinstance(signals, list | tuple):
            return StreamData(read, torch.cat(head), batches, batch_size, steps_per_epoch, seed)
    if not rows:
        empty = "there are no signals to learn from: the iterable gave none"
        raise ValueError(empty if mask is None else _NOTHING_LEFT)
    return ArrayData(torch.cat(head), batch_size, steps_per_epoch, seed)


class ArrayData(SignalData):
    """The rows of an array, each once an epoch. Only a batch at a time is read into memory."""

    count: int

    def __init__(
        self,
        rows: Any,
        batch_size: int = 256,
        steps_per_epoch: int = 100,
        seed: int = 0,
        mask: Any = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        shape = tuple(rows.shape)
        if 0 in shape:
            raise ValueError(f"there are no signals to learn from: their shape is {shape}")
        if len(shape) < 2:
            raise ValueError(f"signals must be rows, of shape (signals, features), not {shape}")
        if hasattr(rows, "tocsr"):
            rows = rows.tocsr()
        elif hasattr(rows, "to_numpy") or getattr(rows, "layout", torch.strided) != torch.strided:
            rows = as_tensor(rows, "signals")  # these cannot be indexed by row
        self.rows = rows if len(shape) == 2 else rows.reshape(-1, shape[-1])
        self.kept = None if mask is None else kept_rows(mask, shape)
        self.count = math.prod(shape[:-1]) if self.kept is None else len(self.kept)
        if not self.count:
            raise ValueError(_NOTHING_LEFT)
        length = max(1, _CHUNK // shape[-1])
        for first in range(0, min(self.count, _CHECKED // shape[-1]), length):
            if self.kept is None:  # a slice needs no copy
                _checked(self.rows[first : first + length], range(first, first + length))
            else:
                self._read(np.arange(first, min(first + length, self.count)))
        self.validation = self._choose(self.random(Stream.VALIDATION), _VALIDATION_SIGNALS)

    def draw(self, random: np.random.Generator) -> Tensor:
        return self._choose(random, self.batch_size)

    def sample(self, count: int) -> Tensor:
        return self._choose(self.random(Stream.SETUP, count), count)

    def batch(self, step: int, rank: int = 0) -> Tensor:
        # Strides of a random length visit every row once, and need no table of all the rows.
        epoch, place = divmod(step, math.ceil(self.count / self.batch_size))
        start, stride = self.random(Stream.TRAIN, epoch, rank).integers(self.count, size=2).tolist()
        stride = next(each for each in itertools.count(stride) if math.gcd(each, self.count) == 1)
        start = (start + place * self.batch_size * stride) % self.count
        turns = np.arange(min(self.batch_size, self.count))
        return self._read((start + stride * turns) % self.count)

    def _choose(self, random: np.random.Generator, count: int) -> Tensor:
        return self._read(random.choice(self.count, min(count, self.count), replace=False))

    def _read(self, numbers: np.ndarray) -> Tensor:
        numbers = np.sort(numbers)  # files are read best in order, and HDF5 insists on it
        numbers = numbers if self.kept is None else self.kept[numbers]
        return _checked(self.rows[numbers], numbers)


class StreamData(SignalData):
    """Batches from an iterable, shuffled in a pool: each signal that is drawn makes way for one.

    An iterable that ends is started again. If it is empty then, training goes on with the pool.
    """

    def __init__(
        self,
        source: Callable[[int], Iterator[Tensor]] | None,
        pool: Tensor,
        rest: Iterator[Tensor],
        batch_size: int,
        steps_per_epoch: int,
        seed: int,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        self.source, self.pool, self.rest = source, pool, rest
        self.waiting, self.step = pool[:0], 0
        self.validation = pool[self._places(self.random(Stream.VALIDATION), _VALIDATION_SIGNALS)]

    def draw(self, random: np.random.Generator) -> Tensor:
        places = self._places(random, self.batch_size)
        batch, fresh = self.pool[places], self._take(self.batch_size)
        self.pool[places[: len(fresh)]] = fresh
        return batch

    def sample(self, count: int) -> Tensor:
        """Up to `count` of the signals that are in the pool now."""
        if trainer := self.trainer:
            self._skip_to(
                trainer.global_step * trainer.accumulate_grad_batches, trainer.global_rank
            )
        return self.pool[self._places(self.random(Stream.SETUP, count), count)]

    def batch(self, step: int, rank: int = 0) -> Tensor:
        self._skip_to(step, rank)
        self.step = step + 1
        return super().batch(step, rank)

    def _skip_to(self, step: int, rank: int) -> None:
        """A resumed run reads past what it has seen."""
        while self.step < step:
            self.batch(self.step, rank)

    def _places(self, random: np.random.Generator, count: int) -> np.ndarray:
        return random.choice(len(self.pool), min(count, len(self.pool)), replace=False)

    def _take(self, count: int) -> Tensor:
        parts, rows = [self.waiting], len(self.waiting)
        while rows < count and (batch := self._next()) is not None:
            parts.append(batch.to(self.pool.dtype))
            rows += len(batch)
        ready = torch.cat(parts) if len(parts) > 1 else self.waiting
        self.waiting = ready[count:]
        return ready[:count]

    def _next(self) -> Tensor | None:
        batch = next(self.rest, None)
        if batch is None and self.source is not None:
            self.rest = self.source(self.pool.shape[1])
            if (batch := next(self.rest, None)) is None:
                self.source = None
                warnings.warn(
                    f"the signals ran out at step {self.step} and cannot be read again, so "
                    f"training goes on with the {len(self.pool):,} that are still in memory. Pass "
                    "an array, a memory-mapped file or a DataLoader to use all of them again.",
                    stacklevel=2,
                )
        return batch

    def _witnesses(self) -> list[Tensor]:
        """Only the width, since a loader may shuffle differently in each run."""
        return [torch.tensor([float(self.pool.shape[1])])]


def _batches(source: Any, mask: Any, features: int | None = None) -> Iterator[Tensor]:
    """The source's batches as checked copies, each (signals, features)."""
    seen = kept = 0
    for number, (item, flags) in enumerate(with_masks(source, mask)):
        if isinstance(item, tuple | list) and item:  # a DataLoader gives [signals, labels]
            is_labelled = getattr(item[0], "ndim", 0) >= (1 if isinstance(item, tuple) else 2)
            item = item[0] if is_labelled else np.asarray(item)
        batch = as_tensor(item, f"batch {number} of the signals")
        if not batch.ndim:
            raise ValueError("signals must be rows, of shape (signals, features), not numbers")
        if batch.numel():
            features = features or batch.shape[-1]
            if batch.shape[-1] != features:
                raise ValueError(
                    f"batch {number} has signals of {batch.shape[-1]} features, but the batches "
                    f"before it have {features}"
                )
            rows = batch.reshape(-1, features)
            places = np.arange(len(rows))
            if mask is not None:
                places = kept_rows(flags, tuple(batch.shape), f"the mask of batch {number}")
            # Indexing copies, as it must, since a generator may fill the same memory again.
            if len(places):
                yield _checked(rows[places], seen + places)
            seen, kept = seen + len(rows), kept + len(places)
            if not kept and number >= _MOST_EMPTY_BATCHES:
                raise ValueError(_NOTHING_LEFT)


def _checked(rows: Any, numbers: range | np.ndarray) -> Tensor:
    """Rows as a real, finite tensor of at least single precision. `numbers` names them."""
    tensor = as_tensor(rows, "signals").detach().cpu()
    if tensor.is_complex():
        raise ValueError("a dictionary is learned from real signals, but these are complex")
    exact = tensor.dtype if tensor.is_floating_point() or tensor.itemsize < 4 else torch.float64
    tensor = tensor.to(working_dtype(exact, exact))
    if not is_finite(tensor):
        row, column = (~tensor.isfinite()).nonzero()[0].tolist()
        kind = "NaN" if tensor[row, column].isnan() else "an infinite value"
        raise ValueError(
            f"signals must be finite, but row {numbers[row]} has {kind} in column {column}"
        )
    return tensor
