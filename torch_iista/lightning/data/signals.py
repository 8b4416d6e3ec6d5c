"""Your own signals, without codes."""

import math
from typing import Any

from numpy.random import Generator
from torch import Tensor

from torch_iista.evaluation.report import Report
from torch_iista.evaluation.restoration import compare_restoration
from torch_iista.files.arrays import ReadOptions
from torch_iista.lightning.data import sampling
from torch_iista.lightning.data.base import Learned, Stream
from torch_iista.lightning.data.inputs import load_matrix, load_signals, split
from torch_iista.lightning.data.restoration import Restoration
from torch_iista.lightning.data.sampling import Range

#: The noise that is added when there is no matrix and no SNR.
DENOISING_SNR_DB = 10.0


class Signals(Restoration):
    """Your signals, restored from noise or from fewer measurements with a learned dictionary.

    The metric is the signals' NMSE. The baselines are the best linear estimator, and the Lasso
    in the dictionary that training starts from, whose atoms are training signals.

    Args:
        signals: The file of signals.
        signals_read: How to read that file.
        matrix: A file that holds a sensing matrix. Without one, the task is denoising.
        matrix_read: How to read that file.
        snr_db: The noise to add, or a range. By default 10 dB, or none if there is a matrix.
        atoms: The size of the dictionary. By default twice the length of a signal.
        held_out: The share of the signals for validation, and again for the test.
    """

    def __init__(
        self,
        signals: str | None = None,
        signals_read: ReadOptions | None = None,
        matrix: str | None = None,
        matrix_read: ReadOptions | None = None,
        snr_db: Range | None = None,
        atoms: int | None = None,
        held_out: float = 0.1,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        if signals is None:
            raise ValueError("this experiment needs a file: pass --data.signals")
        sampling.check_snr("snr_db", snr_db)
        self.sensing = None if matrix is None else load_matrix(matrix, matrix_read)
        self.snr_db = DENOISING_SNR_DB if matrix is None and snr_db is None else snr_db
        length = None if self.sensing is None else self.sensing.shape[1]
        rows = load_signals(signals, length, signals_read, "signals_read")
        length = rows.shape[1]
        if self.snr_db in (None, math.inf) and (
            self.sensing is None or len(self.sensing) >= length
        ):
            raise ValueError(
                "with no noise and no fewer measurements than entries, any dictionary restores "
                "the signals and none is learned: pass a finite --data.snr_db"
            )
        train, validation, test = split(self.random(Stream.SETUP), len(rows), held_out, signals)
        self.train = rows[train]
        self.validation = self.measure(self.random(Stream.VALIDATION), rows[validation])
        self.test = self.measure(self.random(Stream.TEST), rows[test])
        self.start = self.sampled_dictionary(2 * length if atoms is None else atoms, length)
        self.file, self.matrix = signals, matrix

    def signals(self, random: Generator, count: int) -> Tensor:
        return self.train[random.integers(len(self.train), size=count)]

    def compare(self, learned: Learned) -> Report:
        lasso = self.lasso("Lasso, starting dictionary", self.start)
        methods = [*self.decoded(learned), self.baseline(), lasso]
        title = "Restoration of held-out signals"
        return compare_restoration(title, methods, *self.test, self.scoring)[0]

    def facts(self) -> dict[str, str]:
        seen = "each entry" if self.matrix is None else f"through {self.matrix}"
        return {
            "signals": f"{self.file}: {len(self.train):,} to train, {len(self.test.y):,} to test",
            "measured": f"{seen}, {sampling.describe_noise(self.snr_db)}",
            "dictionary": "{} × {}, learned".format(*self.start.shape),
        }
