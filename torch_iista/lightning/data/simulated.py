"""Fresh signals from a simulator at every step."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from numpy.random import Generator
from torch import Tensor

from torch_iista.evaluation.lineup import Choice, chosen_baselines
from torch_iista.files.arrays import ReadOptions
from torch_iista.files.limits import check_bytes
from torch_iista.lightning.data.base import Batch, Stream, batch_of
from torch_iista.lightning.data.inputs import Given, is_file, label_of, load_matrix, load_signals
from torch_iista.lightning.data.recovery import Recovery
from torch_iista.operators import Operator
from torch_iista.problems import LeastSquares
from torch_iista.prox import GroupSparsity
from torch_iista.support.counts import require_counts
from torch_iista.support.user_code import UserCodeError, blaming, name_of, seeded

#: The signals that show a simulator's shapes, and those that show what its targets are.
_FIRST_SIZE, _EXAMINED_SIZE = 4, 256
#: The share of true codes' energy whose sign strong noise may seem to reverse.
_MOST_REVERSED = 0.025


class Simulated(Recovery):
    """Signals from your own simulator, drawn afresh for each training step.

    The named networks and the baselines find codes x with y ≈ Ax. A target may be such a code, or
    anything else that your loss and metrics compare with an estimate. All data are cast to single
    precision.

    Args:
        A: The matrix as an array or a file, or an `Operator`. Networks of your own need none.
        simulate: A function of a count and a NumPy `Generator`, which returns that many
            measurements y and their targets. The global generators are seeded for it too.
        test: Measured y and their targets, as two arrays or files. They become the test set, and
            reports give the scores on simulated signals beside theirs.
        matrix: A, as a config names it: a file, or the import path of an array or an `Operator`.
        matrix_read: How to read that file.
        test_read: How to read the file of measured y, which has a row for each signal.
        test_targets_read: How to read the file of their targets.
        validation_size: The number of validation signals.
        test_size: The number of simulated test signals.
        nonnegative: Whether all methods keep x ≥ 0. By default they do if the targets are such
            codes.
        group_size: The length of the blocks of entries that are zero together.
        shared_support: For y of shape (count, snapshots, m), whether a signal's snapshots use the
            same atoms. By default they do if the targets are such codes.
        baselines: The classical methods to test, as in the synthetic experiment.

    >>> def simulate(count, random):
    ...     x = random.random((count, 6)) * (random.random((count, 6)) < 0.3)
    ...     return x + 0.01 * random.normal(size=x.shape), x
    >>> data = Simulated(torch.eye(6), simulate, batch_size=32)
    >>> data.batch(step=0).y.shape, data.nonnegative
    (torch.Size([32, 6]), True)
    """

    tunes_gamma = runs_user_code = True

    def __init__(
        self,
        A: Given | Operator | None = None,
        simulate: Callable[[int, Generator], Any] | None = None,
        test: Sequence[Given] | None = None,
        *,
        matrix: Given | Operator | None = None,
        matrix_read: ReadOptions | None = None,
        test_read: ReadOptions | None = None,
        test_targets_read: ReadOptions | None = None,
        validation_size: int = 1000,
        test_size: int = 1000,
        nonnegative: bool | None = None,
        group_size: int = 1,
        shared_support: bool | None = None,
        baselines: Choice = None,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        require_counts(validation_size=validation_size, test_size=test_size, group_size=group_size)
        if not callable(simulate):
            raise TypeError(
                f"simulate must be a function of a count and a generator, not {simulate!r}. On "
                "the command line, name it as in --data.simulate my_file.simulate"
            )
        if A is not None and matrix is not None:
            raise ValueError("matrix is another name for A: give one of them")
        given = matrix if A is None else A
        self._simulate, self.compared_with = simulate, chosen_baselines(baselines)
        self._source = label_of(given)
        is_ready = given is None or isinstance(given, Operator)
        self.A = given if is_ready else load_matrix(given, matrix_read, None)  # type: ignore[arg-type]

        self._like: Batch | None = None
        self._like = like = self._first_signals()
        most = max(validation_size, test_size, self.batch_size)
        check_bytes(most * sum(part[0].nbytes for part in like), f"A set of {most:,} signals")
        self.validation, self.test = (
            self._simulated(self.random(stream), size, f", for the {stream.name.lower()} signals,")
            for stream, size in ((Stream.VALIDATION, validation_size), (Stream.TEST, test_size))
        )
        if test is not None:
            self.simulated_test = self.test
            self.test = _measured(test, like, test_read, test_targets_read)
        self._examine(nonnegative, group_size, shared_support)

    def draw(self, random: Generator) -> Batch:
        return self._simulated(random, self.batch_size, "")

    def batch(self, step: int, rank: int = 0) -> Batch:
        try:
            return super().batch(step, rank)
        except UserCodeError as error:
            raise UserCodeError(f"At step {step}, {error}") from error.__cause__

    def facts(self) -> dict[str, str]:
        matrix = "{} × {}, ".format(*self.A.shape) if isinstance(self.A, Tensor) else ""
        tested = f"{len((self.simulated_test or self.test).y):,} simulated signals"
        sparsity = ["non-negative"] * self.nonnegative + [f"{self.groups}"] * bool(self.groups)
        return {
            "matrix": matrix + self._source,
            "simulator": name_of(self._simulate),
            "tested on": f"{len(self.test.y):,} measured and " * bool(self.simulated_test) + tested,
            "every method's codes": ", ".join(sparsity) or "of any sign, and not in groups",
        }

    def _simulated(self, random: Generator, count: int, when: str) -> Batch:
        seed = random.spawn(1)[0].integers(2**32)  # which leaves the generator's own draws alone
        with blaming(f"the simulator {name_of(self._simulate)}{when}"), seeded(int(seed)):
            batch = batch_of(self._simulate(count, random), self._like)
            if len(batch.y) != count:
                raise ValueError(f"y has shape {tuple(batch.y.shape)}, but needs {count} rows")
        return batch

    def _first_signals(self) -> Batch:
        """A few signals, which settle the shapes and types of all, and must suit A."""
        first, again, other = (
            self._simulated(self.random(Stream.SETUP, draw), _FIRST_SIZE, ", before step 0,")
            for draw in (1, 1, 2)
        )
        name = name_of(self._simulate)
        if not first.y.equal(again.y):
            message = f"the simulator {name} draws from a generator of its own, so runs cannot"
            warnings.warn(f"{message} repeat or resume: use the one that it is given", stacklevel=3)
        elif first.y.equal(other.y) and first.y.any():
            message = f"the simulator {name} gives the same signals for any generator, so the test"
            warnings.warn(f"{message} repeats training: use the one that it is given", stacklevel=3)
        if self.A is None:
            return first
        if isinstance(self.A, Tensor) and first.y.is_complex():
            self.A = self.A.to(first.y.dtype)
        with blaming(f"applying A to the y of the simulator {name}"):
            is_like_codes = LeastSquares(self.A, first.y).zeros().shape == first.target.shape
        # Whole numbers stay whole for a loss on classes, but codes are floating.
        is_whole = first.target.dtype == torch.long
        return Batch(first.y, first.target.float()) if is_like_codes and is_whole else first

    @torch.no_grad()
    def _examine(self, nonnegative: bool | None, group_size: int, shared: bool | None) -> None:
        """Settles what every method is told about the codes."""
        y, x = (part[:_EXAMINED_SIZE] for part in self.validation)
        explains, across = False, -2
        if self.A is not None:
            problem = LeastSquares(self.A, y)
            zeros, across = problem.zeros(), -1 - problem.operator.code_ndim
            if zeros.shape == x.shape and torch.can_cast(x.dtype, zeros.dtype):
                explains = _explain(problem, x.to(zeros))
            if shared and len(problem.batch_shape) < 2:
                raise ValueError(
                    f"shared_support needs y of shape (count, snapshots, m), not {y.shape}"
                )
        used = self.validation.target != 0
        self.are_codes = explains and not used.all()
        if shared is None:
            has_snapshots = self.are_codes and used.ndim > -across and used.shape[across] > 1
            shared = has_snapshots and group_size == 1 and used.all(across).equal(used.any(across))
        if shared and group_size > 1:
            raise ValueError("give either group_size or shared_support, not both")
        if shared or group_size > 1:
            self.groups = GroupSparsity(y.shape[1], across) if shared else GroupSparsity(group_size)
        if nonnegative is None:
            is_real = explains and not (x.is_complex() or self.groups)
            nonnegative = is_real and bool((self.validation.target >= 0).all())
        self.nonnegative = nonnegative
        if self.are_codes and self.density is None:
            self.density = used.double().mean().item()


def _explain(problem: LeastSquares, x: Tensor) -> bool:
    """Whether x fits y, with the right signs: the sizes of mostly positive codes would fit too."""
    norms = problem.operator.atom_norms
    sizes, slopes = x * norms, problem.gradient(x) / norms  # as if all atoms had norm 1
    noise = slopes.abs().square().mean(problem.code_dims, keepdim=True).sqrt()
    # Refitted on its own, such an entry would lie beyond the noise on the other side of 0.
    is_reversed = ((sizes - slopes) * sizes.sgn().conj()).real < -noise
    fits = (problem.operator(x) - problem.y).norm() < problem.y.norm()
    return bool(fits and sizes[is_reversed].norm() ** 2 <= _MOST_REVERSED * sizes.norm() ** 2)


def _measured(test: Any, like: Batch, *options: ReadOptions | None) -> Batch:
    if not isinstance(test, tuple | list) or len(test) != 2:
        raise ValueError("test must be a pair: the measured y, and their targets")
    parts = []
    for given, kind, read, flag in zip(
        test, like, options, ("test_read", "test_targets_read"), strict=True
    ):
        if is_file(given):
            rows = load_signals(given, kind[0].numel(), read, flag, None).view(-1, *kind.shape[1:])
            given = rows.long() if kind.dtype == torch.long and not rows.frac().any() else rows
        parts.append(given)
    with blaming("reading the measured test set"):
        return batch_of(parts, like)
