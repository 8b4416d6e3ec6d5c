"""Your own measurements, with their codes."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import torch
from numpy.random import Generator
from torch import Tensor

from torch_iista.evaluation.lineup import Choice, chosen_baselines
from torch_iista.files.arrays import ReadOptions
from torch_iista.files.limits import check_bytes
from torch_iista.lightning.data.base import Batch, Stream, batch_of
from torch_iista.lightning.data.inputs import Given, label_of, load_matrix, load_signals, split
from torch_iista.lightning.data.recovery import Recovery
from torch_iista.support.tensors import narrowed, widened
from torch_iista.support.user_code import blaming, seeded


class Pairs(Recovery):
    """Your measurements and their true codes, in two arrays or files with the same order.

    The metrics and baselines are those of the synthetic experiment. If no training code has a
    negative entry, all methods keep their codes non-negative.

    Args:
        measurements: The measurements, real or complex.
        measurements_read: How to read them from a file.
        codes: Their codes.
        codes_read: How to read those from a file.
        matrix: The matrix. Without one, it is fitted to the training pairs.
        matrix_read: How to read it from a file.
        held_out: The share of the pairs for validation, and again for the test.
        baselines: The classical methods to test, as in the synthetic experiment.
    """

    def __init__(
        self,
        measurements: Given | None = None,
        measurements_read: ReadOptions | None = None,
        codes: Given | None = None,
        codes_read: ReadOptions | None = None,
        matrix: Given | None = None,
        matrix_read: ReadOptions | None = None,
        held_out: float = 0.1,
        baselines: Choice = None,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        self.compared_with = chosen_baselines(baselines)
        if measurements is None or codes is None:
            raise ValueError(
                "this experiment needs --data.measurements and --data.codes, or in Python "
                "Pairs(y, codes=x)"
            )
        A = None if matrix is None else load_matrix(matrix, matrix_read, None)
        m, n = (None, None) if A is None else A.shape
        y = load_signals(measurements, m, measurements_read, "measurements_read", None)
        x = load_signals(codes, n, codes_read, "codes_read", None)
        measurements, codes = label_of(measurements, "measurements"), label_of(codes, "codes")
        if len(y) != len(x):
            raise ValueError(
                f"{measurements} has {len(y)} signals, but {codes} has {len(x)}. If they are "
                "columns, pass --data.measurements_read.layout columns, and so for codes_read"
            )
        self._hold_out(Batch(y, x), held_out, measurements)
        self._use(_fitted_matrix(*self.train) if A is None else A, measurements, codes)
        self.files = f"{measurements} and {codes}"
        self.matrix = None if matrix is None else label_of(matrix)

    def _hold_out(self, pairs: Batch, share: float, source: str) -> None:
        parts = split(self.random(Stream.SETUP), len(pairs.y), share, source)
        self.train, self.validation, self.test = (Batch(*(a[i] for a in pairs)) for i in parts)

    def _use(self, A: Tensor, measurements: str, codes: str) -> None:
        y, x = self.train
        self.A = A.to(torch.promote_types(A.dtype, torch.promote_types(y.dtype, x.dtype)))
        if (x.to(self.A) @ self.A.T - y).norm() >= y.norm():
            raise ValueError(
                f"the matrix times {codes} is no closer to {measurements} than zero is: "
                "check the matrix, and that both have the same order"
            )
        self.nonnegative = not x.is_complex() and bool((x >= 0).all())
        self.density = x.count_nonzero().item() / x.numel()

    def draw(self, random: Generator) -> Batch:
        rows = random.integers(len(self.train.y), size=self.batch_size)
        return Batch(self.train.y[rows], self.train.target[rows])

    def facts(self) -> dict[str, str]:
        return {
            "matrix": "{} × {}, {}".format(*self.A.shape, self.matrix or "fitted by least squares"),
            "pairs": f"{self.files}: {len(self.train.y):,} to train, {len(self.test.y):,} to test",
            "codes": "non-negative" if self.nonnegative else "of either sign",
        }


class Loaded(Pairs):
    """The batches of a `DataLoader`, held in memory so that some can be set aside."""

    def __init__(self, loader: Iterable[Any], most: int, needs_matrix: bool) -> None:
        batches: list[Batch] = []
        with blaming("reading the DataLoader"), seeded(0):  # so that all ranks split it alike
            for pair in islice(loader, most):
                batches.append(batch_of(pair, batches[0] if batches else None))
                check_bytes(len(batches) * sum(each.nbytes for each in batches[0]), "Its content")
        if not batches:
            raise ValueError("the DataLoader is empty")
        Recovery.__init__(self, batch_size=len(batches[0].y))
        self._hold_out(Batch(*map(torch.cat, zip(*batches, strict=True))), 0.1, "the DataLoader")
        self.A = None
        if needs_matrix:
            self._use(_fitted_matrix(*self.train), "the loader's y", "its targets")


def _fitted_matrix(y: Tensor, x: Tensor) -> Tensor:
    advice = "pass --data.matrix, or in Python give `Pairs` or `Simulated` a matrix"
    if (y.ndim, x.ndim) != (2, 2):
        raise ValueError(f"a matrix is fitted only to pairs of vectors: {advice}")
    like = y.to(torch.promote_types(y.dtype, x.dtype))
    fit = torch.linalg.lstsq(widened(x.to(like)), widened(like), driver="gelsd")
    if fit.rank < x.shape[1]:
        raise ValueError(
            f"the {len(x)} training codes span {int(fit.rank)} of {x.shape[1]} dimensions, too few "
            f"to determine the matrix: {advice}"
        )
    return narrowed(fit.solution.T, like).contiguous()
