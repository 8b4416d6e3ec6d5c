"""What every experiment gives to training and to the report."""

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_iista.evaluation.methods import Method
from torch_iista.evaluation.report import Report
from torch_iista.evaluation.rivals import Rival
from torch_iista.evaluation.scoring import Scoring
from torch_iista.layers import Layer, Relative
from torch_iista.layers.gains import Names
from torch_iista.lightning.data.stepped import SteppedData, Stream
from torch_iista.network import UnrolledNet
from torch_iista.prox import GroupSparsity
from torch_iista.support.counts import require_counts
from torch_iista.support.tensors import as_tensor, require_finite

__all__ = ["Batch", "Experiment", "Learned", "Stream", "require_counts"]

#: Each trained network, which may be any module, and the method that runs it.
Learned = list[tuple[Method, Any]]
#: An untrained method is quick, and should meet the rare hard signals that a trained one does.
TUNING_SIZE = 1000


class Batch(NamedTuple):
    """Measurements (B, m), and the codes or other targets that should be found from them."""

    y: Tensor
    target: Tensor


def batch_of(pair: Any, like: Batch | None = None) -> Batch:
    """A checked copy of a user's y and targets in single precision, or in the types of `like`."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"it must give the pair (y, target), but gave a {type(pair).__name__}")
    parts = []
    for name, given, kind in zip(Batch._fields, pair, like or (None, None), strict=True):
        part = as_tensor(given, name).detach()
        is_whole = not (part.is_floating_point() or part.dtype == torch.bool or name == "y")
        dtype = torch.complex64 if part.is_complex() else torch.long if is_whole else torch.float32
        if kind is not None:
            if part.shape[1:] != kind.shape[1:] or not torch.can_cast(dtype, kind.dtype):
                raise ValueError(
                    f"{name} has shape {tuple(part.shape[1:])} and type {dtype} for each signal, "
                    f"but had shape {tuple(kind.shape[1:])} and type {kind.dtype} before"
                )
            dtype = kind.dtype
        parts.append(part.to("cpu", dtype, copy=True, memory_format=torch.contiguous_format))
        require_finite(parts[-1], name)
    y, target = parts
    if y.ndim < 2 or not y.numel() or y.shape[:1] != target.shape[:1]:
        raise ValueError(
            f"y and target need one row for each signal, but have shapes {tuple(y.shape)} and "
            f"{tuple(target.shape)}"
        )
    return Batch(y, target)


class Experiment(SteppedData[Batch]):
    """Measurements with their targets, and the baselines that a network is compared with.

    A subclass sets `validation` and `test`, and defines `draw` and the methods below. To bring
    a problem of your own, `Simulated` is simpler.

    Args:
        batch_size: Signals in each training step, for each process.
        steps_per_epoch: Steps from one validation and checkpoint to the next.
        seed: Decides all that is random.
        rivals: Untrained methods of your own to report, by name. Each is a function of y, or a
            mapping with one under "function" and lists of values for its other arguments. The
            values that do best on validation signals are used.
    """

    test: Batch
    nonnegative = False
    #: Whether the targets are the codes of the measurements.
    are_codes = False
    #: The groups in which the codes are sparse, if they are.
    groups: GroupSparsity | None = None
    #: The share of a true code's entries that are not zero, or its range, if that is known.
    density: Any = None
    #: If `test` was measured, simulated signals whose scores a report gives beside its own.
    simulated_test: Batch | None = None
    #: Whether training starts from the best untrained γ, unless it is told otherwise.
    tunes_gamma = False
    scoring = Scoring()

    def __init__(
        self,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        seed: int = 0,
        rivals: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        self.rivals = [Rival.of(*each) for each in (rivals or {}).items()]

    def scored_by(self, scoring: Scoring) -> Self:
        """This experiment, with every method tuned for these scores and reported in them."""
        if scoring == self.scoring:
            return self
        other = copy.copy(self)
        other.scoring = scoring
        return other

    def tuned_rivals(self) -> list[Method]:
        y, target = (part[:TUNING_SIZE] for part in self.validation)
        return [rival.tuned(y, target, self.scoring) for rival in self.rivals]

    @abstractmethod
    def network(self, layer: Layer, depth: int, tied: Names) -> UnrolledNet:
        """An untrained network for these measurements."""

    @abstractmethod
    def estimate(self, net: UnrolledNet, x: Tensor) -> Tensor:
        """What a network's codes say the target is."""

    @abstractmethod
    def baseline(self, depth: int) -> Method:
        """The method whose error is logged beside the networks' during validation."""

    @abstractmethod
    def compare(self, learned: Learned) -> Report:
        """The networks against this experiment's baselines, on the test signals."""

    def damping(self, layer: Layer, depth: int) -> Relative | None:
        """The best γ for this layer's form without training, if it has one and codes are known."""
        return None

    def compare_on(
        self, learned: Learned, tests: Sequence[Batch], shared: Path | None = None
    ) -> list[Report]:
        """`compare` on each of these test sets, with all methods tuned for this experiment.

        In the folder `shared`, runs may leave the baselines' results for each other.
        """
        reports = []
        for test in tests:
            other = copy.copy(self)
            other.test = test
            reports.append(other.compare(learned))
        return reports

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """A description of the data, for the report."""
