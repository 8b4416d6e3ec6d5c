"""The data of the dictionary experiment: a file of signals, or patches of pictures."""

from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torch_iista.files.arrays import ReadOptions, read_signals
from torch_iista.files.limits import check_bytes
from torch_iista.lightning.data import photographs
from torch_iista.lightning.data.stepped import Stream
from torch_iista.lightning.data.unlabelled import ArrayData, SignalData

#: The most signals that are held out. Validation comes often, so it has fewer.
_MOST_VALIDATION, _MOST_TEST = 2048, 8192
_MOST_HELD_OUT_PICTURES = 6


class Collection(SignalData):
    """Signals to learn a dictionary from, with some held out for validation and the test.

    Args:
        signals: A file of signals, or a folder of pictures. A .npy file is read a batch at a
            time, so it may be larger than memory. Pictures give grey patches, less their means.
        signals_read: How to read that file.
        folder: A folder of pictures, as another way to name it.
        patch: The side of a patch, 8 by default. For a file, it says that each signal is a
            square picture of this side, and the report draws the atoms as such.
        example: Without signals, use the photographs of scikit-image and scikit-learn.
        held_out: The share of the signals or pictures for validation, and again for the test.
        batch_size: Signals in each training step, for each process.
        steps_per_epoch: Steps from one validation and checkpoint to the next.
        seed: Decides all that is random.
    """

    train: SignalData
    test: Tensor

    def __init__(
        self,
        signals: str | None = None,
        signals_read: ReadOptions | None = None,
        folder: str | None = None,
        patch: int | None = None,
        example: bool = False,
        held_out: float = 0.1,
        batch_size: int = 256,
        steps_per_epoch: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        if signals is not None and folder is not None:
            raise ValueError("give either --data.signals or --data.folder, not both")
        if signals is None and folder is None and not example:
            raise ValueError(
                "this experiment needs --data.signals: a file of signals or a folder of pictures"
            )
        if not 0 < held_out < 0.5:
            raise ValueError(f"held_out must lie in (0, 0.5), not {held_out}")
        if patch is not None and not 2 <= patch <= 128:
            raise ValueError(f"patch must lie in [2, 128], not {patch}")
        self.side, self.held_out = patch, held_out
        if signals is None or Path(signals).is_dir():
            self._read_pictures(signals or folder)
        else:
            self._read_file(signals, signals_read)

    def draw(self, random: Generator) -> Tensor:
        return self.train.draw(random)

    def batch(self, step: int, rank: int = 0) -> Tensor:
        return self.train.batch(step, rank)

    def sample(self, count: int) -> Tensor:
        return self.train.sample(count)

    def facts(self) -> dict[str, str]:
        """A description of the data, for the report."""
        return {"signals": self.source, "tested on": self.tested}

    def _read_file(self, path: str, options: ReadOptions | None) -> None:
        length = None if self.side is None else self.side**2
        rows = read_signals(path, length, options, flag="data.signals_read")
        if np.iscomplexobj(rows):
            raise ValueError(f"{path} holds complex numbers, but the experiments take real data")
        # A variance needs two signals.
        share = max(2, int(self.held_out * len(rows)))
        sizes = min(share, _MOST_VALIDATION), min(share, _MOST_TEST)
        if len(rows) < sum(sizes) + 2:
            raise ValueError(
                f"{path} has {len(rows)} signals, but training, validation and test need two "
                "each. If the signals are its columns, pass --data.signals_read.layout columns"
            )
        held = self.random(Stream.TEST).choice(len(rows), sum(sizes), replace=False)
        self.validation, self.test = (
            torch.tensor(rows[np.sort(part)]) for part in np.split(held, sizes[:1])
        )
        self.train = ArrayData(_RowsWithout(rows, held), self.batch_size, seed=self.seed)
        self.source = f"{path}: {len(rows) - len(held):,} to train, of length {rows.shape[1]:,}"
        self.tested = f"{len(self.test):,} other signals of that file"

    def _read_pictures(self, folder: str | None) -> None:
        self.side = side = self.side or 8
        random = self.random(Stream.TEST, 1)
        paths = photographs.in_parts(folder, random, self.held_out, _MOST_HELD_OUT_PICTURES)
        self.train, validation, test = (
            _Patches(photographs.read_all(part, side), side, self.batch_size, self.seed)
            for part in paths
        )
        self.validation = validation.patches(self.random(Stream.VALIDATION), _MOST_VALIDATION)
        self.test = test.patches(self.random(Stream.TEST), _MOST_TEST)
        self.source = (
            f"grey {side} × {side} patches, less their means, of {len(paths[0])} pictures from "
            f"{folder or 'scikit-image and scikit-learn'}"
        )
        self.tested = f"{len(self.test):,} patches of {', '.join(each.name for each in paths[2])}"


class _RowsWithout:
    """An array without some of its rows, which neither copies it nor lists the others."""

    def __init__(self, rows: np.ndarray, left_out: np.ndarray) -> None:
        self.rows, self.shape = rows, (len(rows) - len(left_out), rows.shape[1])
        self.kept_before_each_gap = np.sort(left_out) - np.arange(len(left_out))

    def __getitem__(self, numbers: slice | np.ndarray) -> np.ndarray:
        if isinstance(numbers, slice):
            numbers = np.arange(*numbers.indices(self.shape[0]))
        return self.rows[numbers + self.kept_before_each_gap.searchsorted(numbers, "right")]


class _Patches(SignalData):
    """Fresh random patches at every step, each less its mean."""

    def __init__(self, pictures: list[Tensor], side: int, batch_size: int, seed: int) -> None:
        super().__init__(batch_size, seed=seed)
        self.sampler = photographs.PatchSampler(pictures, side)

    def draw(self, random: Generator) -> Tensor:
        return self.patches(random, self.batch_size)

    def patches(self, random: Generator, count: int) -> Tensor:
        check_bytes(8 * count * self.sampler.side**2, f"A set of {count:,} patches")
        patches = self.sampler(random, count)
        return patches - patches.mean(1, keepdim=True)
