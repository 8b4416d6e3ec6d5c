"""Experiments that look for codes in a fixed dictionary."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torch_iista.evaluation.baselines import Baselines
from torch_iista.evaluation.forms import Form
from torch_iista.evaluation.lineup import Lineup, chosen_baselines
from torch_iista.evaluation.methods import Method, unrolled_in
from torch_iista.evaluation.report import Report
from torch_iista.layers import Layer, Relative
from torch_iista.layers.gains import Names
from torch_iista.lightning.data.base import TUNING_SIZE, Batch, Experiment, Learned
from torch_iista.network import UnrolledNet
from torch_iista.support.user_code import UserCodeError

#: One λ needs few signals, and the solvers that run to convergence are slow.
_SOLVER_TUNING_SIZE = 128
#: The steps of the baselines, if no network has layers.
_USUAL_DEPTH = 16


class Recovery(Experiment):
    """Finding x from y = Ax + noise, for a fixed A.

    The baselines are I-ISTA with the paper's and with analytic gains, and those of `compared_with`
    that apply.
    """

    #: A matrix, an `Operator`, or None if only the user's own networks are trained.
    A: Any
    #: Whether the targets are sparse codes of the measurements.
    are_codes = True
    compared_with = chosen_baselines(None)
    _tuner: Baselines | None = None

    def network(self, layer: Layer, depth: int, tied: Names) -> UnrolledNet:
        if self.A is None:
            raise ValueError(
                "the named networks need a matrix: give A or --data.matrix, or train only "
                "networks of your own, with networks=[]"
            )
        # A network trains an operator that is a module, which no other method may then notice.
        A: Any = copy.deepcopy(self.A) if isinstance(self.A, nn.Module) else self.A
        return UnrolledNet(A, layer, depth, tied)

    def estimate(self, net: UnrolledNet, x: Tensor) -> Tensor:
        return x

    def baselines(self) -> Baselines:
        return self._tuned_on(_SOLVER_TUNING_SIZE)

    def baseline(self, depth: int) -> Method:
        if self.A is None:
            raise ValueError("the classical solver needs a matrix")
        return self.baselines().classical(depth)

    def damping(self, layer: Layer, depth: int) -> Relative | None:
        form = Form.of_layer(layer)
        if self.A is not None and form and form.is_whitened:
            with suppress(UserCodeError):  # the metric may be meant for a wrapper's estimates
                return self._form_tuner().open_value(form, depth)
        return None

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
        depths = [each.depth for _, net in learned for each in unrolled_in(net)]
        methods = [
            replace(method, net=net) if isinstance(net, UnrolledNet) else method
            for method, net in learned
        ]
        depth, tuner = max(depths, default=_USUAL_DEPTH), self._form_tuner()
        common = methods, self.baselines(), depth, self.compared_with, tuner
        return Lineup(*common, rivals=self.tuned_rivals(), are_codes=self.are_codes)

    def _tuned_on(self, count: int) -> Baselines:
        y, x = (tensor[:count] for tensor in self.validation)
        return Baselines(self.A, y, x, self.nonnegative, groups=self.groups, scoring=self.scoring)

    def _form_tuner(self) -> Baselines:
        old, new = self._tuner, self._tuned_on(TUNING_SIZE)
        # It remembers what it has tuned, which training and the report both ask for.
        if old and old.A is new.A and old.scoring == new.scoring and old.y.equal(new.y):
            return old
        self._tuner = new
        return new
