"""A finished network, for the quickest calls."""

import copy
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_iista import backends
from torch_iista.problems import LeastSquares
from torch_iista.tensors import Array, full_precision, is_traced, needs_gradient

if TYPE_CHECKING:
    from torch_iista.network import UnrolledNet


class FrozenNet:
    """A private copy of a network, which nothing can change, so no call has to check it again.

    `UnrolledNet.frozen` makes one. It gives the codes that the network gave then in evaluation
    mode, and passes gradients to y. Where no fused kernel applies, it is no quicker.
    """

    def __init__(self, net: "UnrolledNet") -> None:
        self._net = net = copy.deepcopy(net).requires_grad_(False).eval()
        self._shortcut = None
        if net.problem is not LeastSquares:  # another may prepare y, or need a certain batch
            return
        with torch.no_grad(), full_precision(net.dictionary.weight.device):
            problem = net.example_problem()
            kernel = backends.kernel_for(net.backend, problem, net.steps)
            if kernel and (net.backend == "fused" or kernel.pays(problem, net.steps)):
                self._shortcut = kernel.freeze(problem, net.steps)

    def __call__(self, y: Array) -> Tensor:
        """The codes (..., n) of measurements y (..., m)."""
        if self._shortcut and type(y) is Tensor and not (needs_gradient(y) or is_traced()):
            x = self._shortcut(y)
            if x is not None:
                return x
        return self._net(y)  # which also names what is wrong with y

    def __reduce__(self) -> tuple[type, tuple["UnrolledNet"]]:
        return type(self), (self._net,)
