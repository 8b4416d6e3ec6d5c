"""Your own measurements, with their codes."""

from typing import Any

import torch
from numpy.random import Generator
from torch import Tensor

from torch_iista.evaluation.lineup import Choice, chosen_baselines
from torch_iista.files.arrays import ReadOptions
from torch_iista.lightning.data.base import Batch, Stream
from torch_iista.lightning.data.inputs import load_matrix, load_signals, split
from torch_iista.lightning.data.recovery import Recovery


class Pairs(Recovery):
    """Your measurements and their true codes, in two files with the same order.

    The metrics and baselines are those of the synthetic experiment. If no training code has a
    negative entry, all methods keep their codes non-negative.

    Args:
        measurements: The file of measurements.
        measurements_read: How to read that file.
        codes: The file of codes.
        codes_read: How to read that file.
        matrix: A file that holds the matrix. Without one, it is fitted to the training pairs.
        matrix_read: How to read that file.
        held_out: The share of the pairs for validation, and again for the test.
        baselines: The classical methods to test, as in the synthetic experiment.
    """

    def __init__(
        self,
        measurements: str | None = None,
        measurements_read: ReadOptions | None = None,
        codes: str | None = None,
        codes_read: ReadOptions | None = None,
        matrix: str | None = None,
        matrix_read: ReadOptions | None = None,
        held_out: float = 0.1,
        baselines: Choice = None,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        self.compared_with = chosen_baselines(baselines)
        if measurements is None or codes is None:
            raise ValueError("this experiment needs --data.measurements and --data.codes")
        A = None if matrix is None else load_matrix(matrix, matrix_read)
        m, n = (None, None) if A is None else A.shape
        y = load_signals(measurements, m, measurements_read, "measurements_read")
        x = load_signals(codes, n, codes_read, "codes_read")
        if len(y) != len(x):
            raise ValueError(
                f"{measurements} has {len(y)} signals, but {codes} has {len(x)}. If they are "
                "columns, pass --data.measurements_read.layout columns, and so for codes_read"
            )
        parts = split(self.random(Stream.SETUP), len(y), held_out, measurements)
        self.train, self.validation, self.test = (Batch(y[part], x[part]) for part in parts)
        self.A = _fitted_matrix(*self.train) if A is None else A
        if (self.train.target @ self.A.T - self.train.y).norm() >= self.train.y.norm():
            raise ValueError(
                f"the matrix times {codes} is no closer to {measurements} than zero is: "
                "check the matrix, and that both files have the same order"
            )
        self.nonnegative = bool((self.train.target >= 0).all())
        self.density = self.train.target.count_nonzero().item() / self.train.target.numel()
        self.files, self.matrix = f"{measurements} and {codes}", matrix

    def draw(self, random: Generator) -> Batch:
        rows = random.integers(len(self.train.y), size=self.batch_size)
        return Batch(self.train.y[rows], self.train.target[rows])

    def facts(self) -> dict[str, str]:
        return {
            "matrix": "{} × {}, {}".format(*self.A.shape, self.matrix or "fitted by least squares"),
            "pairs": f"{self.files}: {len(self.train.y):,} to train, {len(self.test.y):,} to test",
            "codes": "non-negative" if self.nonnegative else "of either sign",
        }


def _fitted_matrix(y: Tensor, x: Tensor) -> Tensor:
    fit = torch.linalg.lstsq(x.double(), y.double(), driver="gelsd")
    if fit.rank < x.shape[1]:
        raise ValueError(
            f"the {len(x)} training codes span {int(fit.rank)} of {x.shape[1]} dimensions, too few "
            "to determine the matrix: pass --data.matrix"
        )
    return fit.solution.T.float().contiguous()
