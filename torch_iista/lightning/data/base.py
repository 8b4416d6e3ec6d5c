"""What every experiment gives to training and to the report."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from torch_iista.evaluation.methods import Method
from torch_iista.evaluation.report import Report
from torch_iista.layers import Layer, Relative
from torch_iista.layers.gains import Names
from torch_iista.lightning.data.stepped import SteppedData, Stream
from torch_iista.network import UnrolledNet
from torch_iista.prox import GroupSparsity
from torch_iista.support.counts import require_counts

__all__ = ["Batch", "Experiment", "Learned", "Stream", "require_counts"]

Learned = list[tuple[Method, UnrolledNet]]


class Batch(NamedTuple):
    """Measurements (B, m), and the codes or signals that should be found from them."""

    y: Tensor
    target: Tensor


class Experiment(SteppedData[Batch]):
    """Measurements with their targets, and the baselines that a network is compared with.

    A subclass sets `validation` and `test`, and defines `draw` and the methods below.
    """

    test: Batch
    nonnegative = False
    #: The groups in which the codes are sparse, if they are.
    groups: GroupSparsity | None = None
    #: The share of a true code's entries that are not zero, or its range, if that is known.
    density: Any = None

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
