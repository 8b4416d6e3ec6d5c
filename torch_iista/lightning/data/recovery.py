"""Experiments in which the true codes are known."""

from dataclasses import replace

from torch import Tensor

from torch_iista.evaluation.baselines import Baselines
from torch_iista.evaluation.methods import Method
from torch_iista.evaluation.recovery import compare_recovery
from torch_iista.evaluation.report import Report
from torch_iista.layers import IISTALayer, Layer
from torch_iista.layers.gains import Names
from torch_iista.lightning.data.base import Experiment, Learned
from torch_iista.network import UnrolledNet

#: One λ needs few signals, and the solvers that run to convergence are slow.
_TUNING_SIZE = 128


class Recovery(Experiment):
    """Finding x from y = Ax + noise, for a fixed A.

    The metrics are the codes' NMSE and support. The baselines are I-ISTA with the paper's and
    with analytic gains, VAMP, ISTA, FISTA, the Lasso with and without a least-squares refit,
    `sparse_encode` and the oracle.
    """

    A: Tensor

    def network(self, layer: Layer, depth: int, tied: Names) -> UnrolledNet:
        return UnrolledNet(self.A, layer, depth, tied)

    def estimate(self, net: UnrolledNet, x: Tensor) -> Tensor:
        return x

    def baselines(self) -> Baselines:
        y, x = (tensor[:_TUNING_SIZE] for tensor in self.validation)
        return Baselines(self.A, y, x, self.nonnegative, groups=self.groups)

    def baseline(self, depth: int) -> Method:
        return self.baselines().classical(depth)

    def compare(self, learned: Learned) -> Report:
        depth = max(net.depth for _, net in learned)
        iista, others = [], []
        for method, net in learned:
            if isinstance(layer := net.steps[0], IISTALayer):
                iista.append(replace(method, setting=f"{_form(net, layer)}; {method.setting}"))
            else:
                others.append(method)
        return compare_recovery(others, self.baselines(), depth, *self.test, learned_iista=iista)


def _form(net: UnrolledNet, layer: IISTALayer) -> str:
    form = ("two-sided" if layer.two_sided else "the paper's rule") + " and whitened" * layer.whiten
    gains = "one set of gains for all layers" if net.tied is True else "gains for each layer"
    held = "" if "k_i" in layer.learned else f", with k_i = {layer.format_gain('k_i')}"
    return f"{form}; {gains}{held}"
