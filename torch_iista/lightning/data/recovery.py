"""Experiments in which the true codes are known."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from torch_iista.evaluation.baselines import Baselines
from torch_iista.evaluation.forms import Form
from torch_iista.evaluation.lineup import Lineup, chosen_baselines
from torch_iista.evaluation.methods import Method
from torch_iista.evaluation.report import Report
from torch_iista.layers import Layer, Relative
from torch_iista.layers.gains import Names
from torch_iista.lightning.data.base import Batch, Experiment, Learned
from torch_iista.network import UnrolledNet

#: One λ needs few signals, and the solvers that run to convergence are slow.
_TUNING_SIZE = 128
#: An untrained network is quick, and should meet the rare hard signals that a trained one does.
_FORM_TUNING_SIZE = 1000


class Recovery(Experiment):
    """Finding x from y = Ax + noise, for a fixed A.

    The metrics are the codes' NMSE and support. The baselines are I-ISTA with the paper's and
    with analytic gains, VAMP, ISTA, FISTA, the Lasso with and without a least-squares refit,
    `sparse_encode` and the oracle.
    """

    A: Tensor
    compared_with = chosen_baselines(None)
    _tuner: Baselines | None = None

    def network(self, layer: Layer, depth: int, tied: Names) -> UnrolledNet:
        return UnrolledNet(self.A, layer, depth, tied)

    def estimate(self, net: UnrolledNet, x: Tensor) -> Tensor:
        return x

    def baselines(self) -> Baselines:
        y, x = (tensor[:_TUNING_SIZE] for tensor in self.validation)
        return Baselines(self.A, y, x, self.nonnegative, groups=self.groups)

    def baseline(self, depth: int) -> Method:
        return self.baselines().classical(depth)

    def damping(self, layer: Layer, depth: int) -> Relative | None:
        form = Form.of_layer(layer)
        if form is None or form.open_gain[0] != "gamma":
            return None
        return self._form_tuner().open_value(form, depth)

    def compare(self, learned: Learned) -> Report:
        return self._lineup(learned).report(*self.test)

    def compare_on(
        self, learned: Learned, tests: Sequence[Batch], shared: Path | None = None
    ) -> list[Report]:
        if type(self).compare is not Recovery.compare:  # a subclass has a report of its own
            return super().compare_on(learned, tests)
        lineup = self._lineup(learned)
        return [lineup.report(*test, shared) for test in tests]

    def _lineup(self, learned: Learned) -> Lineup:
        depth = max(net.depth for _, net in learned)
        methods = [replace(method, net=net) for method, net in learned]
        return Lineup(methods, self.baselines(), depth, self.compared_with, self._form_tuner())

    def _form_tuner(self) -> Baselines:
        y, x = (tensor[:_FORM_TUNING_SIZE] for tensor in self.validation)
        # It remembers what it has tuned, which training and the report both ask for.
        if self._tuner is None or not (self._tuner.A is self.A and self._tuner.y.equal(y)):
            self._tuner = Baselines(self.A, y, x, self.nonnegative, groups=self.groups)
        return self._tuner
